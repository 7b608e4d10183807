//! Each rule against a plain reference, on a similarity that is simple enough to trust: points on a line.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, DictionaryArray, Int8Array, Int64Array, RecordBatch, StringArray,
};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field};
use async_trait::async_trait;
use datafusion_common::Result;
use datafusion_execution::TaskContext;
use datafusion_expr_common::operator::Operator;
use datafusion_physical_expr::expressions::{BinaryExpr, Column};
use futures::{StreamExt, stream};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sieve_runtime::{BatchColumns, Resources};

use crate::*;

/// Two points score the negative of their distance.
#[derive(Clone, Default)]
struct Line {
    own: Vec<f64>,
    reference: Vec<f64>,
}

impl Line {
    fn score(&self, position: u32, other: Row) -> f64 {
        let other = match other {
            Row::Own(other) => self.own[other as usize],
            Row::Reference(other) => self.reference[other as usize],
        };
        -(self.own[position as usize] - other).abs()
    }

    fn matches(&self, query: u32, side: Side, test: &PairTest) -> Vec<Pair> {
        let rows = match side {
            Side::Own => self.own.len(),
            Side::Reference => self.reference.len(),
        };
        let pair = |row| Pair {
            query,
            row: Some(row),
            score: self.score(query, side.row(row)),
        };
        (0..rows as u32)
            .filter(|&row| test.allows(query, side.row(row)))
            .map(pair)
            .filter(|pair| test.is_reached_by(pair.score))
            .collect()
    }
}

#[async_trait]
impl Similarity for Line {
    fn scale(&self) -> Scale {
        Scale {
            highest: 0.0,
            guesses: vec![f64::MIN],
        }
    }

    async fn pairs(&self, _: &Resources, side: Side, test: &PairTest) -> Result<Pairs> {
        let of_query = |query: u32| {
            let mut pairs = self.matches(query, side, test);
            if side == Side::Reference {
                pairs.sort_by(|a, b| b.score.total_cmp(&a.score));
                pairs.truncate(1);
            }
            // A crowded row may be reported in either way that the trait allows.
            if side == Side::Own && pairs.len() > MAX_LISTED {
                pairs.truncate(MAX_LISTED + 1);
                if query.is_multiple_of(2) {
                    pairs.truncate(1);
                    pairs[0].row = None;
                }
            }
            Ok(pairs)
        };
        Ok(stream::iter(Vec::from_iter((0..self.own.len() as u32).map(of_query))).boxed())
    }

    async fn reference_matches(
        &self,
        _: &Resources,
        positions: Vec<u32>,
        test: &PairTest,
    ) -> Result<Pairs> {
        let of_query = |query| Ok(self.matches(query, Side::Reference, test));
        Ok(stream::iter(Vec::from_iter(positions.into_iter().map(of_query))).boxed())
    }

    async fn crowd(&self, _: &Resources, positions: Vec<u32>) -> Result<Arc<dyn Crowd>> {
        let points = positions.iter().map(|&at| self.own[at as usize]);
        Ok(Arc::new(Points(points.collect())))
    }

    async fn scores(&self, _: &Resources, pairs: &[(u32, Row)]) -> Result<Vec<f64>> {
        Ok(pairs.iter().map(|&(a, b)| self.score(a, b)).collect())
    }
}

struct Points(Vec<f64>);

#[async_trait]
impl Crowd for Points {
    async fn blocks(
        self: Arc<Self>,
        _: &Resources,
        test: &PairTest,
        members: Vec<Vec<usize>>,
    ) -> Result<Arc<dyn Blocks>> {
        let points = |block: &Vec<usize>| block.iter().map(|&member| self.0[member]).collect();
        Ok(Arc::new(PointBlocks {
            blocks: members.iter().map(points).collect(),
            // Some candidates are then no matches, as after a real screen.
            reach: 1.0 - 1.5 * test.tau(),
        }))
    }

    fn score(&self, a: usize, b: usize) -> Result<f64> {
        Ok(-(self.0[a] - self.0[b]).abs())
    }
}

struct PointBlocks {
    blocks: Vec<Vec<f64>>,
    reach: f64,
}

impl Blocks for PointBlocks {
    fn candidates(
        &self,
        own: usize,
        rows: &[usize],
        other: usize,
        visit: &mut dyn FnMut(usize, usize) -> ControlFlow<()>,
    ) {
        for &row in rows {
            for (at, point) in self.blocks[other].iter().enumerate() {
                if (self.blocks[own][row] - point).abs() <= self.reach && visit(row, at).is_break()
                {
                    break;
                }
            }
        }
    }

    fn next_block(&self, own: usize, row: usize, from: usize) -> Option<usize> {
        let is_near = |point: &f64| (self.blocks[own][row] - point).abs() <= self.reach;
        (from..self.blocks.len()).find(|&other| self.blocks[other].iter().any(is_near))
    }
}

struct Case {
    line: Line,
    /// Rows are preferred by this, the highest first.
    quality: Vec<i64>,
    groups: Vec<i64>,
    reference_groups: Vec<i64>,
    /// With these, a pair must also have a lower tag in the row ahead. The reference rows' tags come last.
    tags: Option<Vec<Option<i64>>>,
}

impl Case {
    /// A share of the points are `scattered`, and the others form chains of dense clusters.
    fn new(seed: u64, rows: usize, scattered: f64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let groups = 1 + seed as i64 % 2;
        let point = |random: &mut ChaCha8Rng| {
            if random.random_bool(scattered) {
                f64::from(random.random_range(0..10 * rows as u32))
            } else {
                f64::from(300 * random.random_range(0..3) + random.random_range(0..30))
            }
        };
        let references = if seed.is_multiple_of(3) { 0 } else { 6 };
        Self {
            line: Line {
                own: (0..rows).map(|_| point(&mut random)).collect(),
                reference: (0..references).map(|_| point(&mut random)).collect(),
            },
            quality: (0..rows).map(|_| random.random_range(0..20)).collect(),
            groups: (0..rows).map(|_| random.random_range(0..groups)).collect(),
            reference_groups: (0..references as i64).map(|at| at % groups).collect(),
            tags: None,
        }
    }

    /// The condition is true for under half of the pairs, is NULL for some, and depends on which row is ahead.
    fn with_condition(mut self, seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let rows = self.line.own.len() + self.line.reference.len();
        let tag = |_| Some(random.random_range(0..10)).filter(|&tag| tag > 0);
        self.tags = Some((0..rows).map(tag).collect());
        self
    }

    async fn search(&self, resources: &Resources, tau: f64) -> Deduplication {
        let column = |values: &[i64]| Arc::new(Int64Array::from(values.to_vec())) as ArrayRef;
        let rows = self.line.own.len();
        let tags = (self.tags.clone()).unwrap_or(vec![None; rows + self.line.reference.len()]);
        let tags: ArrayRef = Arc::new(Int64Array::from(tags));
        let own = [
            ("tag", tags.slice(0, rows)),
            ("quality", column(&self.quality)),
            ("group", column(&self.groups)),
        ];
        let own = RecordBatch::try_from_iter(own).unwrap();
        let reference = [
            ("group", column(&self.reference_groups)),
            ("tag", tags.slice(rows, tags.len() - rows)),
        ];
        let keys = keys(
            resources,
            vec![own.slice(0, 7), own.slice(7, own.num_rows() - 7)],
            vec![RecordBatch::try_from_iter(reference).unwrap()],
        );
        let within = Field::new("group", DataType::Int64, true);
        let test = PairTest::new(tau).within(resources, &keys, Some(&within));
        let tag = vec![Arc::new(Field::new("tag", DataType::Int64, true))];
        let side = |at| Arc::new(Column::new("tag", at));
        let predicate = self.tags.as_ref().map(|_| Predicate {
            expr: Arc::new(BinaryExpr::new(side(0), Operator::Lt, side(1))),
            ahead: tag.clone(),
            behind: tag,
        });
        let test = test.await.unwrap().confirmed_by(&keys, predicate);
        let order = [("quality".to_owned(), SortOptions::default().desc())];
        let line = Arc::new(self.line.clone());
        let sides = [Side::Reference, Side::Own];
        let search = Deduplication::search(resources, line, keys, &order, test, &sides);
        search.await.unwrap()
    }

    fn matches(&self, position: usize, other: Row, tau: f64) -> bool {
        let group = match other {
            Row::Own(other) => self.groups[other as usize],
            Row::Reference(other) => self.reference_groups[other as usize],
        };
        group == self.groups[position]
            && self.line.score(position as u32, other) >= tau
            && self.is_confirmed(position, other)
    }

    fn is_confirmed(&self, position: usize, other: Row) -> bool {
        let Some(tags) = &self.tags else {
            return true;
        };
        let mut pair = [0, position];
        match other {
            Row::Reference(other) => pair[0] = self.line.own.len() + other as usize,
            Row::Own(other) => {
                pair[0] = other as usize;
                pair.sort_by_key(|&at| (-self.quality[at], at));
            }
        }
        (tags[pair[0]].zip(tags[pair[1]])).is_some_and(|(ahead, behind)| ahead < behind)
    }

    /// Whether each row is kept, straight from the rule's definition.
    fn expected(&self, rule: Rule, tau: f64) -> Vec<bool> {
        let rows = self.quality.len();
        let mut order: Vec<usize> = (0..rows).collect();
        order.sort_by_key(|&at| -self.quality[at]);
        let matches = |a: usize, b: usize| self.matches(a, Row::Own(b as u32), tau);
        let is_known = |row: usize| {
            (0..self.line.reference.len() as u32)
                .any(|at| self.matches(row, Row::Reference(at), tau))
        };
        let mut keep = vec![false; rows];
        let mut unseen = order.clone();
        for (rank, &row) in order.iter().enumerate() {
            let mut ahead = order[..rank].iter();
            keep[row] = match rule {
                Rule::Greedy => !is_known(row) && !ahead.any(|&at| keep[at] && matches(at, row)),
                Rule::Earlier => !is_known(row) && !ahead.any(|&at| matches(at, row)),
                Rule::Components if unseen.first() == Some(&row) => {
                    let mut frontier = vec![unseen.remove(0)];
                    let mut is_new = true;
                    while let Some(member) = frontier.pop() {
                        is_new &= !is_known(member);
                        frontier.extend(unseen.extract_if(.., |other| matches(member, *other)));
                    }
                    is_new
                }
                Rule::Components => false,
            };
        }
        keep
    }

    async fn check(&self, resources: &Resources, found: &Deduplication, rule: Rule, tau: f64) {
        let verdicts = found.verdicts(resources, rule, tau, None).await.unwrap();
        let keep: Vec<bool> = verdicts.keep_mask().values().iter().collect();
        assert_eq!(keep, self.expected(rule, tau), "{rule:?} at {tau}");
        let dropped: Vec<Duplicate> = verdicts.duplicates().collect();
        for row in &dropped {
            assert!(row.kept.own().is_none_or(|kept| keep[kept as usize]));
            assert_eq!(row.similarity, self.line.score(row.position, row.kept));
            assert!(rule != Rule::Greedy || self.matches(row.position as usize, row.kept, tau));
        }
        for row in dropped.iter().step_by(17) {
            let others = dropped.iter().filter(|other| other.kept == row.kept);
            assert_eq!(row.group_size as usize, others.count() + 1);
        }
    }
}

fn resources() -> Resources {
    Resources::of_task(&TaskContext::default())
}

fn keys(resources: &Resources, own: Vec<RecordBatch>, reference: Vec<RecordBatch>) -> Keys {
    let rows = |batches: &[RecordBatch]| batches.iter().map(RecordBatch::num_rows).sum();
    let columns = |batches| Arc::new(BatchColumns::new(batches, resources.memory.reservation("")));
    Keys {
        own_rows: rows(&own),
        reference_rows: vec![rows(&reference)],
        own: columns(own),
        reference: columns(reference),
    }
}

#[tokio::test]
async fn each_rule_keeps_the_rows_of_its_definition_at_the_searched_threshold_and_above() {
    let resources = resources();
    for seed in 0..6 {
        let case = Case::new(seed, 700, 0.4);
        let found = case.search(&resources, -9.0).await;
        for rule in Rule::ALL {
            for tau in [-9.0, -3.0, 0.0] {
                case.check(&resources, &found, rule, tau).await;
            }
        }
    }
}

#[tokio::test]
async fn each_rule_follows_its_definition_under_a_second_condition() {
    let resources = resources();
    for seed in 0..4 {
        let case = Case::new(seed, 500, 0.4).with_condition(seed);
        let found = case.search(&resources, -9.0).await;
        for rule in Rule::ALL {
            for tau in [-9.0, -2.0] {
                case.check(&resources, &found, rule, tau).await;
            }
        }
    }
}

#[tokio::test]
async fn the_condition_is_not_asked_again_about_pairs_of_the_crowd() {
    let resources = resources();
    let case = Case::new(0, 500, 0.4).with_condition(0);
    let found = case.search(&resources, -9.0).await;
    let refusals = || found.test().condition().unwrap().refusals();
    let of_listed_pairs = refusals();
    let first = found.keep_mask(&resources, Rule::Greedy, -9.0).await;
    let after_first = refusals();
    let second = found.keep_mask(&resources, Rule::Greedy, -9.0).await;
    assert_eq!(first.unwrap(), second.unwrap());
    assert!(after_first > of_listed_pairs);
    assert_eq!(refusals(), after_first);
}

#[tokio::test]
async fn a_crowd_of_several_blocks_follows_the_rules_too() {
    let resources = resources();
    let case = || Case::new(4, crowd::BLOCK_ROWS + 500, 0.05);
    for case in [case(), case().with_condition(0)] {
        let found = case.search(&resources, -2.0).await;
        for rule in Rule::ALL {
            case.check(&resources, &found, rule, -2.0).await;
        }
    }
}

#[tokio::test]
async fn a_higher_threshold_names_the_same_kept_rows_as_a_new_search() {
    let resources = resources();
    let case = || Case::new(2, 700, 0.4);
    for case in [case(), case().with_condition(0)] {
        let loose = case.search(&resources, -9.0).await;
        let strict = case.search(&resources, -2.0).await;
        for rule in Rule::ALL {
            let mut kept_rows = Vec::new();
            for found in [&loose, &strict] {
                let verdicts = found.verdicts(&resources, rule, -2.0, None).await.unwrap();
                kept_rows.push(Vec::from_iter(verdicts.duplicates().map(|row| row.kept)));
            }
            assert_eq!(kept_rows[0], kept_rows[1], "{rule:?}");
        }
    }
}

#[tokio::test]
async fn a_row_that_is_later_found_in_the_reference_stands_for_no_other() {
    let resources = resources();
    let line = Line {
        own: vec![1.0, 2.0],
        reference: vec![0.0],
    };
    let rows = |count| {
        let column: ArrayRef = Arc::new(Int64Array::from(vec![0; count]));
        vec![RecordBatch::try_from_iter([("unused", column)]).unwrap()]
    };
    let keys = keys(&resources, rows(2), rows(1));
    let test = PairTest::new(-1.0);
    let missed = line
        .pairs(&resources, Side::Reference, &test)
        .await
        .unwrap();
    let search = Deduplication::search(&resources, Arc::new(line), keys, &[], test, &[Side::Own]);
    let mut found = search.await.unwrap();
    let before = found.keep_mask(&resources, Rule::Greedy, -1.0).await;
    assert_eq!(before.unwrap(), vec![true, false].into());
    found.add_references(&resources, missed).await.unwrap();
    let after = found.keep_mask(&resources, Rule::Greedy, -1.0).await;
    assert_eq!(after.unwrap(), vec![false, true].into());
}

#[tokio::test]
async fn dictionaries_that_differ_between_batches_order_and_name_the_rows() {
    let resources = resources();
    let name = |row: usize| format!("name {:03}", 299 - row);
    let batch = |first: usize| {
        let values = StringArray::from_iter_values((first..first + 100).map(name));
        let names = DictionaryArray::new(Int8Array::from_iter_values(0..100), Arc::new(values));
        RecordBatch::try_from_iter([("name", Arc::new(names) as ArrayRef)]).unwrap()
    };
    let keys = keys(&resources, [0, 100, 200].map(batch).into(), Vec::new());
    // Each row has one copy, and the later of the two has the earlier name.
    let line = Arc::new(Line {
        own: (0..300).map(|row| f64::from(row / 2)).collect(),
        ..Line::default()
    });
    let order = [("name".to_owned(), SortOptions::default())];
    let test = PairTest::new(0.0);
    let search = Deduplication::search(&resources, line, keys, &order, test, &[Side::Own]);
    let found = search.await.unwrap();
    let id = IdColumn {
        field: Field::new("name", DataType::Utf8, true),
        reported_type: DataType::Utf8,
        in_references: Vec::new(),
    };
    let verdicts = found.verdicts(&resources, Rule::Greedy, 0.0, Some(&id));
    let [_, names, ..] = verdicts.await.unwrap().columns(0, 300).unwrap();
    let expected = (0..300_usize).map(|row| row.is_multiple_of(2).then(|| name(row + 1)));
    assert_eq!(names.as_string::<i32>(), &StringArray::from_iter(expected));
}
