//! Every kernel's hashes against plain loops, and against each other.

use std::collections::{HashMap, HashSet};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn word_hashes(kernel: Kernel, text: &[u8]) -> Vec<u64> {
    let mut words = Vec::new();
    WordHasher::default().hash(kernel, text, &mut words);
    words
}

fn shingles_of(kernel: Kernel, text: &str, ngram: usize) -> Vec<u64> {
    let mut shingles = Vec::new();
    kernel.hash_shingles(&word_hashes(kernel, text.as_bytes()), ngram, &mut shingles);
    shingles
}

#[test]
fn a_word_has_one_hash_wherever_it_is_and_whatever_the_kernel() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut known: HashMap<Vec<u8>, u64> = HashMap::new();
    let mut hasher = WordHasher::default();
    for length in (0..200).chain([8191, 8192, 8193, 30_000]) {
        for gaps in [0.0, 0.03, 0.5, 1.0] {
            let byte = |_| {
                if rng.random_bool(gaps) {
                    rng.random_range(0..128)
                } else {
                    b"aAzZ09\x80\xa0\xd1"[rng.random_range(0..9)]
                }
            };
            let text: Vec<u8> = (0..length).map(byte).collect();
            let words = text.split(|byte| byte.is_ascii() && !byte.is_ascii_alphanumeric());
            let words: Vec<&[u8]> = words.filter(|word| !word.is_empty()).collect();
            for kernel in Kernel::available() {
                let mut hashes = Vec::new();
                hasher.hash(kernel, &text, &mut hashes);
                assert_eq!(hashes.len(), words.len());
                for (word, hash) in words.iter().zip(hashes) {
                    assert_eq!(
                        *known.entry(word.to_ascii_lowercase()).or_insert(hash),
                        hash
                    );
                }
            }
        }
    }
    assert_eq!(known.values().collect::<HashSet<_>>().len(), known.len());
}

#[test]
fn words_that_differ_in_one_byte_or_in_length_do_not_collide() {
    let mut words: Vec<Vec<u8>> = (0..300_000).map(|n| format!("{n}").into_bytes()).collect();
    for length in 1..100 {
        words.push(vec![b'a'; length]);
        for at in 0..length {
            let mut word = vec![b'a'; length];
            word[at] = b'b';
            words.push(word);
        }
    }
    let hashes = word_hashes(Kernel::fastest(), &words.join(&b' '));
    assert_eq!(HashSet::<u64>::from_iter(hashes).len(), words.len());
}

#[test]
fn no_two_sequences_of_a_few_words_collide() {
    let kernel = Kernel::fastest();
    let words = word_hashes(kernel, b"a b c");
    let mut shingles = Vec::new();
    for length in 1..=10 {
        for number in 0..3_usize.pow(length) {
            let word = |place| words[number / 3_usize.pow(place) % 3];
            kernel.hash_shingles(&Vec::from_iter((0..length).map(word)), 10, &mut shingles);
        }
    }
    // A polynomial hash confuses the Thue-Morse sequence with its complement, and a rotating one cancels repeats.
    for flip in 0..2 {
        let word = |place: usize| words[(place.count_ones() as usize + flip) % 2];
        kernel.hash_shingles(&Vec::from_iter((0..64).map(word)), 64, &mut shingles);
        kernel.hash_shingles(&[words[flip]; 64], 64, &mut shingles);
    }
    assert_eq!(
        shingles.iter().collect::<HashSet<_>>().len(),
        shingles.len()
    );
}

#[test]
fn a_shingle_in_a_long_text_has_the_hash_that_it_has_alone() {
    let words: Vec<u64> = (1..1300).map(mix).collect();
    for kernel in Kernel::available() {
        for ngram in [1, 2, 5, MAX_NGRAM] {
            let mut together = Vec::new();
            kernel.hash_shingles(&words, ngram, &mut together);
            let mut alone = Vec::new();
            for window in words.windows(ngram) {
                Kernel::fastest().hash_shingles(window, MAX_NGRAM, &mut alone);
            }
            assert_eq!(together, alone);
        }
    }
}

#[test]
fn repeats_are_dropped_and_a_table_counts_an_overlap() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let mut table = ShingleTable::default();
    let mut repeats = RepeatFinder::default();
    // Without mixing, all fall in the last bucket and overflow into the first.
    let unmixed: fn(u64) -> u64 = |value| u64::MAX - value;
    for (spread, longest) in [(unmixed, 600), (mix, 450_000)] {
        for length in [longest, 0, 1, 4, 5, 70] {
            let mut draw = |_| spread(rng.random_range(1..=length + 1));
            let first: Vec<u64> = (0..length).map(&mut draw).collect();
            let second: Vec<u64> = (0..length).map(&mut draw).collect();
            let set: HashSet<u64> = first.iter().copied().collect();
            let shared = second.iter().filter(|s| set.contains(s)).count();
            let mut shingles = first.clone();
            let count = repeats.distinct(&mut shingles);
            assert_eq!(count, set.len());
            assert_eq!(HashSet::from_iter(shingles[..count].iter().copied()), set);
            table.fill(&shingles[..count]);
            for kernel in Kernel::available() {
                assert_eq!(table.overlap(kernel, &second, shared), shared);
                assert!(table.overlap(kernel, &second, shared + 1) <= shared);
            }
        }
    }
}

#[test]
fn signatures_agree_as_often_as_sets_of_any_size_overlap() {
    const TRIALS: usize = 200;
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    for union in [5, 20, 300, 3000] {
        let mut agreeing = 0;
        for _ in 0..TRIALS {
            let all: Vec<u64> = (0..union).map(|_| rng.random()).collect();
            let whole = Kernel::fastest().signature(&all);
            assert!(Kernel::available().all(|kernel| kernel.signature(&all) == whole));
            let part = Kernel::fastest().signature(&all[union / 5..]);
            agreeing += whole.iter().zip(&part).filter(|(a, b)| a == b).count();
        }
        let share = agreeing as f64 / (TRIALS * SIGNATURE_VALUES) as f64;
        assert!((share - 0.8).abs() < 0.01, "{union}: {share}");
    }
}

/// Which pairs the bands find depends on these, and a result must be the same on every processor.
#[test]
fn hashes_are_the_same_everywhere() {
    for kernel in Kernel::available() {
        let shingles = shingles_of(
            kernel,
            "The quick brown fox, internationalisation über 42",
            5,
        );
        let sum: u64 = kernel.signature(&shingles).map(u64::from).iter().sum();
        let pinned = [
            2215193768714885124,
            7928949228965554870,
            8323054530756739721,
        ];
        assert_eq!((shingles, sum), (pinned.to_vec(), 277359839536));
    }
}
