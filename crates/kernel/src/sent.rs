//! A sketcher in a form that can be sent to another process, where it gives the same codes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::packed::Packed;
use super::sketch::{Projection, Sketcher};

/// Without a second screen.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SentSketcher {
    /// The directions' words end to end, and their factor.
    projection: Option<(Vec<i32>, f64)>,
    centre: Vec<f64>,
    scale: f64,
    dimension: usize,
}

impl Sketcher {
    pub fn send(&self) -> SentSketcher {
        SentSketcher {
            projection: (self.projection.as_ref()).map(|own| (own.directions.unpack(), own.factor)),
            centre: self.centre.clone(),
            scale: self.scale,
            dimension: self.dimension,
        }
    }
}

impl SentSketcher {
    pub fn receive(&self) -> Sketcher {
        let projection = |(words, factor): &(Vec<i32>, f64)| Projection {
            directions: Packed::new(words, self.dimension.div_ceil(2)),
            factor: *factor,
        };
        Sketcher {
            projection: self.projection.as_ref().map(projection).map(Arc::new),
            centre: self.centre.clone(),
            scale: self.scale,
            dimension: self.dimension,
            is_fine: false,
            fine: None,
        }
    }
}
