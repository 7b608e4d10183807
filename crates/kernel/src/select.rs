//! Picks the best few of a row of scores.

use super::Isa;
use super::packed::{BLOCK_ROWS, Lanes, set_bits};

/// Up to this many keys are sorted by counting.
const FEW: usize = 32;

/// Calling [`take_best`] for each is quicker than [`best`] until the calls have read this many blocks in all.
pub(super) const BLOCKS_ONE_BY_ONE: usize = 24;

/// A score and its index. Keys sort best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key(i64);

impl Key {
    #[inline(always)]
    pub fn new(score: i32, index: usize) -> Self {
        Self(i64::from(!score) << 32 | index as i64)
    }

    #[inline(always)]
    pub fn score(self) -> i32 {
        !(self.0 >> 32) as i32
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as u32 as usize
    }
}

/// Leaves in `keys` the best `count` of `scores`, sorted, and after them all the others within
/// `margin` of the very best, and a few more. Padding scores `i32::MIN`.
#[inline(always)]
pub(super) fn best<I: Isa>(
    isa: I,
    scores: &[Lanes],
    count: usize,
    margin: i32,
    keys: &mut Vec<Key>,
) {
    let mut maxima = [i32::MIN; BLOCK_ROWS];
    for block in scores {
        for (maximum, &score) in maxima.iter_mut().zip(&block.0) {
            *maximum = score.max(*maximum);
        }
    }
    let top = maxima.iter().fold(i32::MIN, |a, &b| a.max(b));
    let floor = match count {
        1 => top,
        _ if count <= BLOCK_ROWS * 2 / 3 => nth_best(&maxima, count),
        _ => {
            let mut all = bytemuck::cast_slice::<_, i32>(scores).to_vec();
            let place = all.len() - count;
            *all.select_nth_unstable(place).1
        }
    };
    let floor = floor.min(top.saturating_sub(margin)).max(i32::MIN + 1);
    keys.clear();
    for (at, block) in scores.iter().enumerate() {
        for lane in set_bits(isa.reaching(block, floor)) {
            keys.push(Key::new(block.0[lane], at * BLOCK_ROWS + lane));
        }
    }
    // In a dense cluster all the scores are within the margin.
    match keys.len() > FEW.max(count) {
        true => {
            keys.select_nth_unstable(count);
            sort(&mut keys[..count]);
        }
        false => sort(keys),
    }
}

/// The first of the best scores, which then becomes padding.
#[inline(always)]
pub(super) fn take_best<I: Isa>(isa: I, scores: &mut [Lanes]) -> Key {
    let mut top = i32::MIN;
    for &score in bytemuck::cast_slice::<_, i32>(scores) {
        top = top.max(score);
    }
    let mut first = 0;
    for (at, block) in scores.iter().enumerate().rev() {
        let mask = isa.reaching(block, top);
        first = if mask == 0 {
            first
        } else {
            at * BLOCK_ROWS + mask.trailing_zeros() as usize
        };
    }
    scores[first / BLOCK_ROWS].0[first % BLOCK_ROWS] = i32::MIN;
    Key::new(top, first)
}

/// Leaves in `out` those of `keys` that are within `margin` of the first, which is the best.
#[inline(always)]
pub(super) fn leading(keys: &[Key], margin: i32, out: &mut Vec<Key>) {
    let least = keys[0].score().saturating_sub(margin);
    out.clear();
    out.extend(keys.iter().filter(|key| key.score() >= least));
}

/// By counting, which has no branch to mispredict.
#[inline(always)]
fn nth_best(scores: &[i32; BLOCK_ROWS], count: usize) -> i32 {
    let mut better = [0_i32; BLOCK_ROWS];
    for &other in scores {
        for (better, &score) in better.iter_mut().zip(scores) {
            *better += i32::from(other > score);
        }
    }
    // Those that are not among the best become the greatest value.
    for (better, &score) in better.iter_mut().zip(scores) {
        *better = score.max(i32::MIN.wrapping_sub(i32::from(*better >= count as i32)));
    }
    better.into_iter().fold(i32::MAX, i32::min)
}

/// Likewise, when there are few. No two keys are equal.
#[inline(always)]
fn sort(keys: &mut [Key]) {
    if !(4..=FEW).contains(&keys.len()) {
        return keys.sort_unstable();
    }
    let (mut copy, mut places) = ([i64::MAX; FEW], [0_i64; FEW]);
    copy.iter_mut()
        .zip(&*keys)
        .for_each(|(copy, key)| *copy = key.0);
    for other in &*keys {
        for (place, &key) in places.iter_mut().zip(&copy) {
            *place += i64::from(other.0 < key);
        }
    }
    for (&key, &place) in copy.iter().zip(&places).take(keys.len()) {
        keys[place as usize] = Key(key);
    }
}
