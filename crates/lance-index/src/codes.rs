//! Gives the engine the codes of an IVF_RQ index, or the vectors of an IVF_FLAT one rounded to codes.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};
use futures::future::try_join_all;
use futures::stream::BoxStream;
use sieve_lance::{IndexMetric, IndexSegment, StoredCodes, StoredRows};
use tokio::sync::OnceCell;

use super::indexed::IndexedColumn;
use sieve_engine::index::{CodeSource, Codes, Costs, PartitionCodes, TableShape};
use sieve_engine::vectors::{RowSet, Vectors, normalize};
use sieve_kernel::{CodedRows, Kernel, RabitCodes, Rotation};
use sieve_runtime::{Reservation, Resources};

/// Lance rounds a 16-bit column to 16 bits when it normalises it, and again for its residuals.
const HALF_ROUNDING: f32 = 2e-3;
/// A part that is a small share of its segment is read whole, if it is no larger than this. Its
/// partitions are so short that a call for each would cost more.
const MAX_WHOLE_BYTES: usize = 32 << 20;
const SMALL_SHARE: usize = 8;

#[derive(Debug)]
struct LanceCodes {
    column: Arc<IndexedColumn>,
    segments: Vec<CodedSegment>,
    /// The relative error of what the index was computed from.
    rounding: f32,
}

#[derive(Debug)]
struct CodedSegment {
    /// `None` for IVF_FLAT.
    rabit: Option<(u8, Rotation)>,
    parts: Vec<Part>,
}

#[derive(Debug)]
struct Part {
    index: IndexSegment,
    /// Each partition's rows, for a part that is read whole.
    whole: Option<(OnceCell<Vec<StoredRows>>, Reservation)>,
}

/// `None` unless every segment has codes with a useful bound on their error.
pub(crate) async fn open(
    resources: &Resources,
    column: &Arc<IndexedColumn>,
) -> Result<Option<Codes>> {
    let dataset = &column.columns.dataset;
    let stored = column.stored.segments.iter();
    let segments = stored.map(|segment| CodedSegment::of(resources, column, &segment.parts));
    let Some(segments) = segments
        .collect::<Option<_>>()
        .filter(|_| !dataset.has_overlays())
    else {
        return Ok(None);
    };
    let shape = TableShape {
        rows: column.rows(),
        dimension: column.dimension,
        row_bytes: column.row_bytes()?,
        largest_partition: column.partitions.iter().map(|p| p.rows).max().unwrap_or(0),
        is_remote: dataset.is_remote().await?,
    };
    let is_half = column.has_elements(DataType::Float16)?;
    let source = Box::new(LanceCodes {
        column: Arc::clone(column),
        segments,
        rounding: if is_half { HALF_ROUNDING } else { 0.0 },
    });
    Ok(Some(Codes::new(
        source,
        column.partitions.len(),
        Costs::new(shape),
    )))
}

impl CodedSegment {
    fn of(resources: &Resources, column: &IndexedColumn, parts: &[IndexSegment]) -> Option<Self> {
        let dimension = column.dimension;
        let encoding = |part: &IndexSegment| match part.quantizer() {
            None => part.is_flat().then_some(None),
            Some(quantizer) => {
                let is_bounded = part.metric() == IndexMetric::Cosine
                    && quantizer.can_encode()
                    && RabitCodes::are_supported(quantizer.bits(), dimension);
                let signs = quantizer.rotation_signs(dimension).filter(|_| is_bounded)?;
                Some(Some((quantizer.bits(), Rotation::new(signs, dimension))))
            }
        };
        let rabit = encoding(&parts[0])?;
        if !parts
            .iter()
            .all(|part| encoding(part).as_ref() == Some(&rabit))
        {
            return None;
        }
        let row_bytes = match rabit {
            Some(_) => CodedRows::bytes_for(1 << 10, dimension) >> 10,
            None => column.row_bytes().ok()?,
        };
        let rows = |part: &IndexSegment| {
            (0..part.partition_count())
                .map(|at| part.partition_size(at))
                .sum::<usize>()
        };
        let all: usize = parts.iter().map(rows).sum();
        let part = |index: &IndexSegment| {
            let own = rows(index);
            let memory = resources.memory.reservation("an index's newest codes");
            let bytes = own * row_bytes;
            let is_small = own * SMALL_SHARE <= all
                && bytes <= MAX_WHOLE_BYTES.min(resources.memory.free() / 16);
            Part {
                index: index.clone(),
                whole: (is_small && memory.grow_if_ample(bytes)).then(|| (OnceCell::new(), memory)),
            }
        };
        Some(Self {
            parts: parts.iter().map(part).collect(),
            rabit,
        })
    }
}

impl Part {
    /// With the bytes that were read for them.
    async fn rows(&self, partition: usize) -> Result<Option<(StoredRows, usize)>> {
        if self.index.partition_size(partition) == 0 {
            return Ok(None);
        }
        let Some((whole, _)) = &self.whole else {
            let rows = self.index.rows(partition..partition + 1).await?.remove(0);
            let bytes = rows.bytes();
            return Ok(Some((rows, bytes)));
        };
        let mut bytes = 0;
        let read = async {
            let all = self.index.rows(0..self.index.partition_count()).await?;
            bytes = all.iter().map(StoredRows::bytes).sum();
            Result::<_>::Ok(all)
        };
        let rows = whole.get_or_try_init(|| read).await?[partition].clone();
        Ok(Some((rows, bytes)))
    }
}

impl LanceCodes {
    /// Adds the live ones of `rows`, which are from `part`.
    fn unpack(
        &self,
        kernel: Kernel,
        segment: &CodedSegment,
        part: &IndexSegment,
        rows: &StoredRows,
        out: &mut PartitionCodes,
    ) -> Result<()> {
        let dimension = self.column.dimension;
        let mut is_live = Vec::with_capacity(rows.ids.len());
        for position in self.column.live.positions(&rows.ids, &part.fragments) {
            is_live.push(position.is_some());
            out.positions.extend(position);
        }
        let damaged = || exec_err!("{} is damaged: its codes do not fit the column", part.path);
        match &rows.codes {
            StoredCodes::Rabit {
                signs,
                extra,
                add_factors,
                scale_factors,
            } => {
                let codes = RabitCodes {
                    bits: segment.rabit.as_ref().map_or(0, |rabit| rabit.0),
                    signs,
                    extra,
                    add_factors,
                    scale_factors,
                    rounding: self.rounding,
                };
                if !codes.fit(dimension) {
                    return damaged();
                }
                out.rows.push_rabit(kernel, codes, &is_live);
            }
            StoredCodes::Flat(vectors) => {
                let vectors = Vectors::new(kernel, vectors)?;
                let mut unit = vec![0.0; dimension];
                if vectors
                    .dimension(&part.path)?
                    .is_some_and(|own| own != dimension)
                {
                    return damaged();
                }
                for row in (0..vectors.len()).filter(|&row| is_live[row]) {
                    let vector = vectors
                        .get(row)
                        .inspect(|&vector| normalize(vector, &mut unit));
                    (out.rows).push_vector(kernel, vector.map(|_| &unit[..]), self.rounding);
                }
            }
        }
        Ok(())
    }
}

#[async_trait]
impl CodeSource for LanceCodes {
    async fn read(&self, resources: &Resources, partition: usize) -> Result<PartitionCodes> {
        let stored = self.column.partitions[partition];
        let segment = &self.segments[stored.segment];
        let reads: Vec<_> = segment
            .parts
            .iter()
            .map(|part| part.rows(stored.number))
            .collect();
        let read = try_join_all(reads).await?;
        let unpack = || {
            let centroids = &self.column.stored.segments[stored.segment].centroids;
            let mut centre = centroids.row(stored.number).to_vec();
            self.rotate(resources.kernel, partition, &mut centre);
            let mut codes = PartitionCodes {
                rows: CodedRows::new(&centre, stored.rows),
                positions: Vec::with_capacity(stored.rows),
                bytes_read: 0,
            };
            for (part, read) in segment.parts.iter().zip(read) {
                if let Some((rows, bytes)) = read {
                    self.unpack(resources.kernel, segment, &part.index, &rows, &mut codes)?;
                    codes.bytes_read += bytes;
                }
            }
            Ok(codes)
        };
        resources.workers.run_here(unpack).await
    }

    fn rotate(&self, kernel: Kernel, partition: usize, units: &mut [f32]) {
        if let Some((_, rotation)) = &self.segments[self.column.partitions[partition].segment].rabit
        {
            rotation.apply(kernel, units);
        }
    }

    fn vectors(
        &self,
        resources: &Resources,
        positions: Vec<u32>,
    ) -> BoxStream<'static, Result<RowSet>> {
        let kernel = resources.kernel;
        let column = &self.column;
        let dimension = column.dimension;
        let decode = move |(positions, batch): (Vec<u32>, RecordBatch)| {
            let vectors = Vectors::new(kernel, batch.column(0))?;
            Ok(RowSet::of(vectors, dimension, |row| positions[row]))
        };
        let pieces = column.columns.read(resources, &column.name, positions);
        (resources.workers).map_rows(pieces, |piece| piece.0.len(), decode)
    }
}
