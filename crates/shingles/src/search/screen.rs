//! Rules a pair out by 256 bits for each text, which stay in memory, before its shingles are read.

use datafusion_common::Result;
use sieve_kernel::Signature;
use sieve_runtime::{Resources, SpillVec};

use crate::texts::Texts;

pub(crate) type Bits = [u64; 4];

/// What the bits are.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// Each shingle flips one bit. Texts differ in at least as many shingles as bits, so this loses no pair, but it tells
    /// little about long texts.
    Parities,
    /// A bit of each value of the signature. A pair that differs in more than this many is taken not to match.
    Signatures { most_differing: u32 },
}

pub(crate) struct Screen {
    kind: Kind,
    bits: SpillVec<Bits>,
}

impl Screen {
    pub fn new(resources: &Resources, kind: Kind, texts: usize) -> Result<Self> {
        let purpose = "the signatures of the texts";
        Ok(Self {
            kind,
            bits: resources.memory.repeat(purpose, Bits::default(), texts)?,
        })
    }

    pub fn set(&mut self, texts: Vec<(u32, Bits)>) {
        for (text, bits) in texts {
            self.bits[text as usize] = bits;
        }
    }

    /// The most shingles that two texts are taken to share.
    #[inline]
    pub fn most_shared(&self, texts: &Texts, a: u32, b: u32) -> u32 {
        let words = self.bits[a as usize].iter().zip(&self.bits[b as usize]);
        let differing: u32 = words.map(|(a, b)| (a ^ b).count_ones()).sum();
        match self.kind {
            Kind::Parities => texts
                .size(a)
                .midpoint(texts.size(b))
                .saturating_sub(differing / 2),
            Kind::Signatures { most_differing } if differing > most_differing => 0,
            Kind::Signatures { .. } => u32::MAX,
        }
    }
}

pub(crate) fn parities(shingles: &[u64]) -> Bits {
    let mut bits = Bits::default();
    for &shingle in shingles {
        bits[(shingle >> 6) as usize % 4] ^= 1 << (shingle % 64);
    }
    bits
}

pub(crate) fn signature_bits(signature: &Signature) -> Bits {
    // Eight lanes that each gather 32 bits are a shape that the compiler vectorises.
    let mut lanes = [0_u32; 8];
    for values in signature.as_chunks::<8>().0 {
        for (lane, value) in lanes.iter_mut().zip(values) {
            *lane = *lane << 1 | value.wrapping_mul(0x9e37_79b1) >> 31;
        }
    }
    bytemuck::cast(lanes)
}
