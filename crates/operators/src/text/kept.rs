//! How a checkpoint keeps embeddings: a record for each piece, written as soon as the piece is embedded.

use sieve_embed::{Embedded, Reading};

/// A reading is stored as its place in this list.
const READINGS: [Reading; 3] = [Reading::Whole, Reading::Cut, Reading::Unknown];

/// Some distinct texts and their vectors.
pub(super) struct KeptPiece {
    pub hashes: Vec<u128>,
    pub embedded: Embedded,
    /// If any of the texts is long or was cut, the length from which a text counts as such.
    pub long_text_bytes: Option<usize>,
}

impl KeptPiece {
    /// An undecodable picture is left out, so that the next run tries it again and can name it. It
    /// is `None` if that leaves nothing.
    pub fn encode(&self) -> Option<Vec<u8>> {
        let place = |at: usize| {
            READINGS
                .iter()
                .position(|known| *known == self.embedded.readings[at])
        };
        let kept = Vec::from_iter((0..self.hashes.len()).filter_map(|at| Some((at, place(at)?))));
        if kept.is_empty() {
            return None;
        }
        let head = [kept.len(), self.long_text_bytes.unwrap_or(usize::MAX)];
        let mut record = bytemuck::cast_slice::<usize, u8>(&head).to_vec();
        record.extend(
            kept.iter()
                .flat_map(|&(at, _)| self.hashes[at].to_ne_bytes()),
        );
        record.extend(kept.iter().map(|&(_, place)| place as u8));
        let dimension = self.embedded.values.len() / self.hashes.len();
        for (at, _) in kept {
            record.extend_from_slice(bytemuck::cast_slice(
                &self.embedded.values[at * dimension..][..dimension],
            ));
        }
        Some(record)
    }

    /// `None` if `record` is not one that [`Self::encode`] gave.
    pub fn decode(record: &[u8]) -> Option<Self> {
        let (head, rest) = record.split_at_checked(2 * size_of::<usize>())?;
        let [count, long_text_bytes]: [usize; 2] = bytemuck::pod_read_unaligned(head);
        let (hashes, rest) = rest.split_at_checked(count.checked_mul(size_of::<u128>())?)?;
        let (readings, values) = rest.split_at_checked(count)?;
        let reading = |&place: &u8| READINGS.get(usize::from(place)).copied();
        let hashes = hashes
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(u128::from_ne_bytes);
        let values = values.as_chunks().0.iter().copied().map(f32::from_ne_bytes);
        (count > 0).then_some(Self {
            hashes: hashes.collect(),
            embedded: Embedded {
                values: values.collect(),
                readings: readings.iter().map(reading).collect::<Option<_>>()?,
            },
            long_text_bytes: Some(long_text_bytes).filter(|&bytes| bytes != usize::MAX),
        })
    }
}
