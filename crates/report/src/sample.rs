//! Counts the dropped rows, and chooses those that a person is shown.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use sieve_dedup::{Duplicate, Row};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::Scale;

const HISTOGRAM_BINS: u32 = 20;
const PAIRS_PER_BAND: usize = 16;
/// This many of a band's pairs are in view until the reader asks for more.
const FIRST_PAIRS: usize = 4;
const LARGEST_GROUPS: usize = 10;
const MEMBERS_PER_GROUP: usize = 11;

/// The dropped rows of one range of scores.
pub(crate) struct Band {
    pub label: String,
    pub count: usize,
    /// Each of these two lists starts with the least similar.
    pub first: Vec<Duplicate>,
    pub more: Vec<Duplicate>,
}

pub(crate) struct Group {
    pub kept: Row,
    /// How many rows it has, with the kept one.
    pub size: u32,
    /// Some of the dropped ones, evenly spread from the least similar to the most.
    pub members: Vec<Duplicate>,
}

/// What a report says of the dropped rows. The same rows always give the same sample.
pub struct Sample {
    pub(crate) scale: Scale,
    /// The name of each bin, and its number of rows.
    pub(crate) histogram: Vec<(String, usize)>,
    /// The least and the greatest size, and the number of groups, for sizes of 2, 3 to 4, 5 to 8, and so on.
    pub(crate) sizes: Vec<(u32, u32, usize)>,
    pub(crate) bands: Vec<Band>,
    pub(crate) groups: Vec<Group>,
}

impl Sample {
    pub fn new(dropped: &[Duplicate], scale: Scale) -> Self {
        let groups = dropped
            .iter()
            .map(|row| (Reverse(row.group_size), row.kept));
        let mut groups = Vec::from_iter(groups);
        groups.sort_unstable();
        groups.dedup();
        let class = |(Reverse(size), _): &(Reverse<u32>, Row)| (size - 1).ilog2();
        let classes = groups.chunk_by(|a, b| class(a) == class(b)).rev();
        let sizes = classes.map(|own| (own[own.len() - 1].0.0, own[0].0.0, own.len()));
        let largest = groups.iter().take(LARGEST_GROUPS).map(|group| group.1);
        Self {
            scale,
            histogram: histogram(dropped, scale),
            sizes: sizes.collect(),
            bands: bands(dropped, scale),
            groups: with_members(&Vec::from_iter(largest), dropped, scale),
        }
    }

    /// The dropped rows that are shown. So is the kept row of each.
    pub fn pairs(&self) -> Vec<Duplicate> {
        let in_bands = (self.bands.iter()).flat_map(|band| band.first.iter().chain(&band.more));
        let in_groups = self.groups.iter().flat_map(|group| &group.members);
        in_bands.chain(in_groups).copied().collect()
    }
}

/// Picks up to `most` of `items` at even steps, from the first to the last.
pub fn evenly_spread<T: Copy>(items: &[T], most: usize) -> impl Iterator<Item = T> {
    let count = most.min(items.len());
    (0..count).map(move |at| items[at * (items.len() - 1) / (count - 1).max(1)])
}

fn histogram(dropped: &[Duplicate], scale: Scale) -> Vec<(String, usize)> {
    let edges = scale.bins(HISTOGRAM_BINS);
    let mut counts = vec![0; edges.len() + 1];
    for row in dropped {
        counts[scale.place(&edges, row)] += 1;
    }
    let bins = counts.into_iter().enumerate();
    (bins.filter(|&(place, count)| place > 0 || count > 0))
        .map(|(place, count)| (scale.label(&edges, place), count))
        .collect()
}

fn least_similar_first(rows: &mut [Duplicate], scale: Scale) {
    rows.sort_by(|a, b| scale.score(a).total_cmp(&scale.score(b)));
}

/// Draws the pairs of each band that has any, by hash. Rows with one kept row and one score are nearly always copies of
/// each other, so only the first of them is drawn.
fn bands(dropped: &[Duplicate], scale: Scale) -> Vec<Band> {
    let edges = scale.bands();
    let mut drawn = BTreeMap::<usize, (usize, BTreeMap<u64, Duplicate>)>::new();
    for row in dropped {
        let (count, rows) = drawn.entry(scale.place(&edges, row)).or_default();
        *count += 1;
        let (Row::Own(kept) | Row::Reference(kept)) = row.kept;
        let key = xxh3_64_with_seed(&kept.to_le_bytes(), row.similarity.to_bits());
        rows.entry(key).or_insert(*row);
        if rows.len() > PAIRS_PER_BAND {
            rows.pop_last();
        }
    }
    let mut bands = Vec::new();
    for (place, (count, rows)) in drawn {
        let mut first = Vec::from_iter(rows.into_values());
        let mut more = first.split_off(first.len().min(FIRST_PAIRS));
        least_similar_first(&mut first, scale);
        least_similar_first(&mut more, scale);
        bands.push(Band {
            label: scale.label(&edges, place),
            count,
            first,
            more,
        });
    }
    bands
}

fn with_members(keepers: &[Row], dropped: &[Duplicate], scale: Scale) -> Vec<Group> {
    let mut members: HashMap<Row, Vec<&Duplicate>> =
        keepers.iter().map(|&kept| (kept, Vec::new())).collect();
    for row in dropped {
        if let Some(own) = members.get_mut(&row.kept) {
            own.push(row);
        }
    }
    let group = |&kept: &Row| {
        let mut all = members.remove(&kept).unwrap_or_default();
        all.sort_by(|a, b| scale.score(a).total_cmp(&scale.score(b)));
        Group {
            kept,
            size: all.len() as u32 + 1,
            members: evenly_spread(&all, MEMBERS_PER_GROUP).copied().collect(),
        }
    };
    keepers.iter().map(group).collect()
}

#[cfg(test)]
mod tests {
    use super::evenly_spread;

    #[test]
    fn a_spread_has_both_ends_and_no_item_twice() {
        let items = Vec::from_iter(0..10);
        let spread = |most: usize| Vec::from_iter(evenly_spread(&items, most));
        assert_eq!(spread(4), [0, 3, 6, 9]);
        assert_eq!(spread(1), [0]);
        assert_eq!(spread(20), items);
        assert!(spread(0).is_empty());
        assert_eq!(evenly_spread(&items[..0], 3).count(), 0);
    }
}
