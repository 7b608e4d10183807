//! Words, shingles, and the forms of column that they come from.

use arrow::array::{
    Array, DictionaryArray, Float64Array, Int8Array, Int32Builder, LargeStringArray, MapBuilder,
    NullArray, StringBuilder, StringViewArray, StructArray,
};
use rand::seq::IndexedRandom;
use sieve_dedup::{Row, Side};
use sieve_kernel::Kernel;

use super::*;

fn similarity(a: &str, b: &str, ngram: usize) -> Option<f64> {
    jaccard(Kernel::fastest(), &[a], &[b], ngram)
}

#[test]
fn words_are_as_defined() {
    let same = [
        ("Hello,  WORLD_wide 42!", "hello world wide 42"),
        ("ﬁne Ｗｉｄｅ x² Cafe\u{301}", "fine wide x2 café"),
        ("Привет—МИР", "привет мир"),
        ("ΟΔΟΣ ΣΟΦΟΣ", "οδος σοφος"),
        ("東京タワーはtall", "東 京 タ ワ ー は tall"),
        ("ｶﾞ สวัส", "ガ ส ว ั ส"),
        ("good 👍 day", "good day"),
        ("❤️", "❤️"),
    ];
    for (a, b) in same {
        assert_eq!(similarity(a, b, MAX_NGRAM), Some(1.0), "{a}");
    }
    let different = [
        ("हिन्दी", "ह न द"),
        ("한국어", "한 국 어"),
        ("café", "cafe"),
        ("room 101", "room 102"),
        ("b a", "a b"),
        ("👍", "👎"),
        ("❤️", "☀️"),
        ("!", "！"),
        (" ", "  "),
    ];
    for (a, b) in different {
        assert_eq!(similarity(a, b, MAX_NGRAM), Some(0.0), "{a}");
    }
    assert_eq!(similarity("", "", 5), None);
    assert_eq!(similarity("a b c d", "b c d e", 2), Some(0.5));
    let kernel = Kernel::fastest();
    assert_eq!(
        containment(kernel, &["x a b c y"], &["a b c d e"], 2),
        Some(0.5)
    );
    assert_eq!(containment(kernel, &["x a b c y"], &["a b"], 3), Some(0.0));
    assert_eq!(
        jaccard(kernel, &["a b", "", "c d"], &["c d", "a b"], 2),
        Some(1.0)
    );
    assert_eq!(
        jaccard(kernel, &["a b", "🙂"], &["a b", "🙁"], 2),
        Some(1.0 / 3.0)
    );
}

#[test]
fn any_mixture_of_scripts_has_the_words_of_the_plain_reference() {
    let pieces = [
        "a",
        "E",
        "7",
        " ",
        ".",
        "'",
        "<",
        "\u{338}",
        "\u{301}",
        "\u{323}",
        "é",
        "İ",
        "ß",
        "ẞ",
        "Ж",
        "ж",
        "Σ",
        "Α",
        "ﬃ",
        "㈱",
        "Ⅷ",
        "中",
        "𠀀",
        "か",
        "\u{3099}",
        "ー",
        "ｰ",
        "，",
        "ำ",
        "ก",
        "क",
        "\u{93c}",
        "्",
        "ᄒ",
        "ᅡ",
        "ᆫ",
        "𐐀",
        "𝐀",
        "😀",
        "\u{fe0f}",
        "\u{200d}",
        "\u{a0}",
        "\0",
        "ﷺ",
        "a long run of ASCII that ends in A",
        "...................................................................",
    ];
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for _ in 0..3000 {
        let length = random.random_range(1..25);
        let text: String = (0..length)
            .map(|_| *pieces.choose(&mut random).unwrap())
            .collect();
        let mut hashes = Vec::new();
        let mut expected = Vec::new();
        let mut hasher = sieve_kernel::WordHasher::default();
        hasher.hash(
            Kernel::fastest(),
            crate::reading::Speller::default().rewrite(&text),
            &mut hashes,
        );
        hasher.hash(
            Kernel::fastest(),
            plain_words(&text).join(" ").as_bytes(),
            &mut expected,
        );
        assert_eq!(hashes, expected, "{text:?}");
    }
}

#[test]
fn every_character_is_spelt_as_in_the_plain_reference() {
    let mut speller = crate::reading::Speller::default();
    let is_assigned = |&character: &char| {
        CodePointMapData::<GeneralCategory>::new().get(character) != GeneralCategory::Unassigned
    };
    let characters = Vec::from_iter(('\u{80}'..'\u{2_0100}').filter(is_assigned));
    for run in characters.chunks(3) {
        let text = String::from_iter(run);
        let spelt = String::from_utf8(speller.rewrite(&text).to_ascii_lowercase()).unwrap();
        let words = spelt.split(' ').filter(|word| !word.is_empty());
        assert!(words.eq(plain_words(&text)), "{text:?}");
    }
}

/// A new version of Unicode could add one.
#[test]
fn every_character_that_combines_with_an_earlier_one_is_known() {
    let nfd = icu_normalizer::DecomposingNormalizerBorrowed::new_nfd();
    for whole in '\u{80}'..'\u{2_0000}' {
        let parts = nfd.normalize_iter([whole].into_iter());
        let mut later = parts.skip(1);
        assert!(
            later.all(crate::reading::may_combine_backwards),
            "{whole:?}"
        );
    }
}

#[test]
fn a_scorer_that_is_used_again_gives_the_plain_scores() {
    let texts = ["", "a b a b a", "b a b", "a", "?", "a b c a b d", "A B", ""];
    let mut scorer = Scorer::new(Kernel::fastest());
    for ngram in 1..4 {
        for measure in [Measure::Jaccard { ngram }, Measure::Containment { ngram }] {
            for (a, b) in texts
                .iter()
                .flat_map(|a| texts.iter().map(move |b| (*a, *b)))
            {
                let expected = plain_score(
                    measure,
                    &plain_shingles(a, ngram),
                    &plain_shingles(b, ngram),
                );
                assert_eq!(scorer.score(measure, &[a], &[b]), expected, "{a}, {b}");
            }
        }
    }
}

#[tokio::test]
async fn every_form_of_text_is_read_alike() {
    let resources = ample();
    let values = vec![
        Some("one two three four"),
        None,
        Some(""),
        Some("one two three five"),
    ];
    let keys = || Int8Array::from(vec![Some(0), Some(1), Some(2), Some(3), None]);
    let rows = || values.iter().copied().chain([None]);
    let forms: [ArrayRef; 6] = [
        Arc::new(StringArray::from_iter(rows())),
        Arc::new(LargeStringArray::from_iter(rows())),
        Arc::new(StringViewArray::from_iter(rows())),
        Arc::new(DictionaryArray::new(
            keys(),
            Arc::new(StringArray::from(values.clone())),
        )),
        Arc::new(DictionaryArray::new(
            keys(),
            Arc::new(LargeStringArray::from(values.clone())),
        )),
        Arc::new(DictionaryArray::new(
            keys(),
            Arc::new(StringViewArray::from(values.clone())),
        )),
    ];
    for form in forms {
        let own = input_of(&batch(vec![form, Arc::new(NullArray::new(5))]), 2);
        let references = [
            &["one".into(), "".into()][..],
            &[],
            &["two three four".into()],
        ];
        let references = references.map(|texts| input(texts, 1)).into();
        let tables = Tables::read(
            &resources,
            Measure::Containment { ngram: 2 },
            own,
            references,
        );
        let tables = tables.await.unwrap();
        assert_eq!((tables.rows(), tables.usable()), (5, 2));
        assert_eq!(tables.reference_rows(), [2, 0, 1]);
        assert_eq!(tables.short_references(), 1);
        assert_eq!(tables.unusable_rows(Side::Own), [1, 2, 4]);
        assert_eq!(tables.unusable_rows(Side::Reference), [1]);
        let pairs = [
            (0, Row::Reference(2)),
            (3, Row::Reference(2)),
            (3, Row::Reference(0)),
        ];
        let scores = tables
            .similarity(Recall::Exact)
            .scores(&resources, &pairs)
            .await;
        assert_eq!(scores.unwrap(), [1.0, 0.5, 0.0]);
    }
}

#[tokio::test]
async fn a_reference_with_any_short_text_is_counted() {
    let questions = StringArray::from(vec!["who wrote this", "who wrote that", "who"]);
    let answers = StringArray::from(vec!["Tolstoy", "", "nobody"]);
    let references = input_of(&batch(vec![Arc::new(questions), Arc::new(answers)]), 2);
    let measure = Measure::Containment { ngram: 2 };
    let tables = Tables::read(&ample(), measure, vec![], vec![references]).await;
    assert_eq!(tables.unwrap().short_references(), 2);
}

#[tokio::test]
async fn what_has_no_shingles_is_refused() {
    let numbers = || input_of(&batch(vec![Arc::new(Int8Array::from(vec![1]))]), 1);
    for (ngram, expected) in [
        (5, "'c0' is Int8, and not text"),
        (0, "from 1 to 64"),
        (65, "from 1 to 64"),
    ] {
        let read = Tables::read(&ample(), Measure::Jaccard { ngram }, numbers(), vec![]).await;
        assert!(read.err().unwrap().to_string().contains(expected));
    }
}

#[tokio::test]
async fn values_of_any_type_are_identical_only_byte_for_byte() {
    let mut maps = MapBuilder::new(None, StringBuilder::new(), Int32Builder::new());
    for value in [Some(1), Some(1), Some(2), None, Some(1)] {
        maps.keys().append_value("k");
        maps.values().append_option(value);
        maps.append(true).unwrap();
    }
    let maps: ArrayRef = Arc::new(maps.finish());
    let field = Arc::new(Field::new("m", maps.data_type().clone(), true));
    let texts = |texts: [Option<&str>; 5]| Arc::new(StringArray::from_iter(texts)) as ArrayRef;
    let numbers = Float64Array::from(vec![Some(0.0), Some(0.0), Some(-0.0), None, Some(0.0)]);
    let cases: [(Vec<ArrayRef>, &[u32]); 5] = [
        (
            vec![Arc::new(StructArray::from(vec![(
                field,
                Arc::clone(&maps),
            )]))],
            &[],
        ),
        (vec![maps], &[]),
        (vec![Arc::new(numbers)], &[3]),
        (
            vec![texts([
                Some("a"),
                Some("a"),
                Some("A"),
                Some(""),
                Some("a"),
            ])],
            &[3],
        ),
        (
            vec![
                texts([Some("ab"), Some("ab"), Some("a"), None, Some("ab")]),
                texts([None, None, Some("b"), Some("ab"), None]),
            ],
            &[],
        ),
    ];
    let resources = ample();
    for (columns, unusable) in cases {
        let own = input_of(&batch(columns), 3);
        let tables = Tables::read(&resources, Measure::Identical, own, vec![])
            .await
            .unwrap();
        assert_eq!(tables.unusable_rows(Side::Own), unusable);
        let pairs = [1, 2, 3, 4].map(|other| (0, Row::Own(other)));
        let scores = tables
            .similarity(Recall::Exact)
            .scores(&resources, &pairs)
            .await;
        assert_eq!(scores.unwrap(), [1.0, 0.0, 0.0, 1.0]);
    }
}
