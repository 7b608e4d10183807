//! Averages the vectors of tokens. model2vec-rs does so only for a text that it has tokenised itself,
//! so this repeats its arithmetic in its order, and gives the same bits.

use half::f16;
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};

/// The names that the table of vectors goes by.
pub(super) const TABLE_NAMES: [&str; 3] = ["embeddings", "0", "embedding.weight"];

pub(super) struct Table {
    values: Vec<f32>,
    pub dimension: usize,
    /// The row of each token, in a model whose tokens share rows.
    mapping: Option<Vec<usize>>,
    weights: Option<Vec<f32>>,
    unknown_token: Option<u32>,
}

impl Table {
    /// `file` is a model.safetensors that has a vector for each token.
    pub fn new(file: &[u8], unknown_token: Option<u32>) -> Result<Self, String> {
        let tensors = SafeTensors::deserialize(file).map_err(|error| error.to_string())?;
        let tensor = |name: &str| tensors.tensor(name).ok();
        let table = TABLE_NAMES.into_iter().find_map(tensor);
        let table = table.ok_or("model.safetensors has no table of embeddings")?;
        let &[rows, dimension @ (1..)] = table.shape() else {
            return Err(format!("its embeddings have the shape {:?}", table.shape()));
        };
        let mapping = tensor("mapping").as_ref().map(row_numbers).transpose()?;
        if mapping.iter().flatten().any(|&row| row >= rows) {
            return Err("its mapping names a row that its embeddings lack".to_owned());
        }
        Ok(Self {
            values: floats(&table)?,
            dimension,
            mapping,
            weights: tensor("weights").as_ref().map(floats).transpose()?,
            unknown_token,
        })
    }

    /// The weighted mean of the known tokens' vectors, which is zero if there are none.
    pub fn mean(&self, tokens: &[u32]) -> Vec<f32> {
        let mut sums = vec![0.0; self.dimension];
        let mut count = 0_usize;
        for &token in tokens
            .iter()
            .filter(|&&token| Some(token) != self.unknown_token)
        {
            let token = token as usize;
            let row = self.mapping.as_ref().map_or(token, |rows| rows[token]);
            let weight = self.weights.as_ref().map_or(1.0, |weights| weights[token]);
            let vector = &self.values[row * self.dimension..][..self.dimension];
            for (sum, value) in sums.iter_mut().zip(vector) {
                *sum += value * weight;
            }
            count += 1;
        }
        let count = count.max(1) as f32;
        sums.iter_mut().for_each(|sum| *sum /= count);
        sums
    }
}

fn floats(tensor: &TensorView) -> Result<Vec<f32>, String> {
    Ok(match tensor.dtype() {
        Dtype::F64 => decode(tensor, |bytes| f64::from_le_bytes(bytes) as f32),
        Dtype::F32 => decode(tensor, f32::from_le_bytes),
        Dtype::F16 => decode(tensor, |bytes| f16::from_le_bytes(bytes).to_f32()),
        Dtype::I8 => decode(tensor, |bytes| i8::from_le_bytes(bytes).into()),
        other => return Err(format!("model.safetensors holds numbers of type {other:?}")),
    })
}

fn row_numbers(tensor: &TensorView) -> Result<Vec<usize>, String> {
    Ok(match tensor.dtype() {
        Dtype::I64 => decode(tensor, |bytes| i64::from_le_bytes(bytes) as usize),
        Dtype::I32 => decode(tensor, |bytes| i32::from_le_bytes(bytes) as usize),
        other => return Err(format!("its mapping holds numbers of type {other:?}")),
    })
}

fn decode<const BYTES: usize, T>(tensor: &TensorView, number: impl Fn([u8; BYTES]) -> T) -> Vec<T> {
    let (numbers, _) = tensor.data().as_chunks();
    numbers.iter().copied().map(number).collect()
}
