//! A vision model in ONNX, which takes one picture at a time.

use rten::{NodeId, Value};
use rten_tensor::Layout;
use sieve_pictures::preprocess::{Preprocessing, Tensor};

use super::settings::read_preprocessing;
use crate::Result;
use crate::files::Files;
use crate::graph::{Fallible, Graph};

/// A CLIP export has a graph of both its towers too, so that of the vision tower comes first.
const GRAPH_FILES: [&str; 4] = [
    "onnx/vision_model.onnx",
    "vision_model.onnx",
    "onnx/model.onnx",
    "model.onnx",
];
/// The outputs that stand for a picture, with the best first. A graph's only output needs no name.
const OUTPUTS: [&str; 5] = [
    "image_embeds",
    "embeddings",
    "embedding",
    "pooler_output",
    "last_hidden_state",
];

pub(crate) struct VisionNetwork {
    pub preprocessing: Preprocessing,
    pub dimension: usize,
    graph: Graph,
    input: NodeId,
    output: NodeId,
}

impl VisionNetwork {
    pub fn load(files: &Files) -> Result<Self> {
        let preprocessing = read_preprocessing(files)?;
        let graph = Graph::load(files, &GRAPH_FILES)?;
        let &[input] = graph.model.input_ids() else {
            return Err(files.unsupported("its graph must take one input, the pixels"));
        };
        let named = OUTPUTS.into_iter().find_map(|name| graph.output(name));
        let output = match (named, graph.model.output_ids()) {
            (Some(output), _) | (None, &[output]) => output,
            _ => {
                let names = OUTPUTS.join(", ");
                return Err(files.unsupported(format!("none of its outputs is one of {names}")));
            }
        };
        let mut network = Self {
            preprocessing,
            dimension: 0,
            graph,
            input,
            output,
        };
        let trial = network.run(network.preprocessing.blank());
        let vector = trial.map_err(|reason| {
            files.unsupported(format!("it fails on a picture of its own size: {reason}"))
        })?;
        network.dimension = vector.len();
        Ok(network)
    }

    /// The vector of a picture. Of a transformer's tokens it is the first, which is the class
    /// token, and of a convolutional network's maps it is their means.
    pub fn run(&self, pixels: Tensor) -> Fallible<Vec<f32>> {
        let input = Value::from_shape([1, 3, pixels.height, pixels.width], pixels.values)?;
        let output = self.graph.run(vec![(self.input, input)], self.output)?;
        let vector = match output.ndim() {
            2 => output.into_shape_vec::<f32, 2>()?.1,
            3 => {
                let ([_, _, width], mut tokens) = output.into_shape_vec::<f32, 3>()?;
                tokens.truncate(width);
                tokens
            }
            _ => {
                let ([_, _, height, width], maps) = output.into_shape_vec::<f32, 4>()?;
                let mean = |map: &[f32]| map.iter().sum::<f32>() / map.len() as f32;
                maps.chunks((height * width).max(1)).map(mean).collect()
            }
        };
        if vector.is_empty() || ![0, vector.len()].contains(&self.dimension) {
            return Err("the length of its vectors is not fixed".into());
        }
        Ok(vector)
    }
}
