//! From a row's position among the live rows to its address: a fragment, and an offset in it.

use datafusion::common::Result;
use sieve_lance::Dataset;

/// Lance can do this itself, but at a cost for each row that grows with the number deleted.
#[derive(Debug)]
pub(crate) struct Addresses(Vec<Fragment>);

#[derive(Debug)]
struct Fragment {
    id: u64,
    first_position: u32,
    /// For each deleted row in order, how many live rows of the fragment come before it.
    gaps: Vec<u32>,
}

impl Addresses {
    pub async fn read(dataset: &Dataset) -> Result<Self> {
        let mut fragments = Vec::new();
        let mut first_position = 0;
        for fragment in dataset.fragment_rows().await? {
            let offsets = fragment.deleted.iter().zip(0..);
            let gaps: Vec<u32> = offsets.map(|(offset, before)| offset - before).collect();
            let live = fragment.stored - gaps.len();
            fragments.push(Fragment {
                id: fragment.id,
                first_position,
                gaps,
            });
            first_position += live as u32;
        }
        Ok(Self(fragments))
    }

    pub fn of(&self, position: u32) -> u64 {
        let fragment = &self.0[self.0.partition_point(|f| f.first_position <= position) - 1];
        let live = position - fragment.first_position;
        fragment.id << 32
            | (u64::from(live) + fragment.gaps.partition_point(|&gap| gap <= live) as u64)
    }
}
