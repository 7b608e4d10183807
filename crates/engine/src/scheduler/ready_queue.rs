//! Continuous batching: ready items, grouped by partition and served first in, first out.

use std::collections::VecDeque;

use super::{MAX_MICROBATCH, Policy};

#[derive(Debug)]
pub struct ReadyQueue<T> {
    policy: Policy,
    groups: Vec<VecDeque<T>>,
    /// A partition for each waiting group, or for each item under the serial policy.
    turns: VecDeque<usize>,
}

impl<T> ReadyQueue<T> {
    pub fn new(policy: Policy, partitions: usize) -> Self {
        Self {
            policy,
            groups: (0..partitions).map(|_| VecDeque::new()).collect(),
            turns: VecDeque::new(),
        }
    }

    pub fn push(&mut self, partition: usize, item: T) {
        let group = &mut self.groups[partition];
        if group.is_empty() || self.policy == Policy::Serial {
            self.turns.push_back(partition);
        }
        group.push_back(item);
    }

    /// The next microbatch: a partition and the items to search in it.
    pub fn pop(&mut self) -> Option<(usize, Vec<T>)> {
        let partition = self.turns.pop_front()?;
        let group = &mut self.groups[partition];
        let items = if self.policy == Policy::Serial {
            group.drain(..1).collect()
        } else if group.len() > MAX_MICROBATCH {
            // The rest goes next, while the partition is still in the CPU's caches.
            self.turns.push_front(partition);
            group.drain(..MAX_MICROBATCH).collect()
        } else {
            std::mem::take(group).into()
        };
        Some((partition, items))
    }

    /// How many microbatches are waiting, at least.
    pub fn len(&self) -> usize {
        self.turns.len()
    }
}
