//! Pictures as vectors, by the built-in descriptor or by a vision model in ONNX.

mod network;
mod settings;

use sieve_pictures::{Undecodable, decode, descriptor, memory_to_decode};

pub(crate) use self::network::VisionNetwork;
use crate::graph::Fallible;

/// What a model makes of a picture's file.
#[derive(Clone, Debug, PartialEq)]
pub enum PictureVector {
    /// The picture's vector.
    Whole(Vec<f32>),
    /// A vector could not tell this picture from others that differ. It is an animation or has
    /// several pages, of which a model would see only the first, or it is nearly blank.
    Indistinct,
    /// The file gave no picture.
    Undecodable(Undecodable),
}

pub(crate) enum PictureModel {
    Descriptor,
    Network(Box<VisionNetwork>),
}

impl PictureModel {
    pub fn dimension(&self) -> usize {
        match self {
            Self::Descriptor => descriptor::DIMENSION,
            Self::Network(network) => network.dimension,
        }
    }

    fn decoded_side(&self) -> u32 {
        match self {
            Self::Descriptor => descriptor::DECODED_SIDE,
            Self::Network(network) => network.preprocessing.decoded_side(),
        }
    }

    pub fn memory(&self, file: &[u8]) -> usize {
        memory_to_decode(file, self.decoded_side())
    }

    pub fn embed(&self, file: &[u8]) -> Fallible<PictureVector> {
        let picture = match decode(file, self.decoded_side()) {
            Ok(picture) => picture,
            Err(reason) => return Ok(PictureVector::Undecodable(reason)),
        };
        let vector = match self {
            _ if picture.has_more_frames => None,
            Self::Descriptor => descriptor::describe(&picture),
            Self::Network(network) => Some(network.run(network.preprocessing.tensor(&picture))?),
        };
        Ok(vector.map_or(PictureVector::Indistinct, PictureVector::Whole))
    }
}
