//! Disjoint sets whose root is always their least member.

use datafusion_common::Result;
use sieve_runtime::{Reservation, Slab};

/// Sets of the numbers from 0 up, which can be joined.
#[derive(Clone, Debug, Default)]
pub struct UnionFind {
    parents: Slab<u32>,
}

impl UnionFind {
    /// Makes a set of one for each number below `members`.
    pub fn new(members: u32) -> Self {
        let mut sets = Self::default();
        sets.grow_to(members);
        sets
    }

    /// Likewise, but the sets are charged to `memory` or else lie in a scratch file.
    pub fn held_by(memory: &Reservation, members: u32) -> Result<Self> {
        Ok(Self {
            parents: memory.collect(0..members)?,
        })
    }

    /// Adds sets of one until there are `members` members.
    pub fn grow_to(&mut self, members: u32) {
        self.parents.extend(self.parents.len() as u32..members);
    }

    /// The least member of the set that `member` is in.
    pub fn find(&mut self, mut member: u32) -> u32 {
        while self.parents[member as usize] != member {
            let grandparent = self.parents[self.parents[member as usize] as usize];
            self.parents[member as usize] = grandparent;
            member = grandparent;
        }
        member
    }

    /// Makes one set of those that `a` and `b` are in.
    pub fn join(&mut self, a: u32, b: u32) {
        let a = self.find(a);
        let b = self.find(b);
        self.parents[a.max(b) as usize] = a.min(b);
    }
}
