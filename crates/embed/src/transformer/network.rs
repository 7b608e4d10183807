//! A text encoder's graph, with its inputs and its output.

use rten::{NodeId, Value};

use crate::Result;
use crate::files::Files;
use crate::graph::{Fallible, Graph};

pub(super) struct Network {
    graph: Graph,
    inputs: Vec<(NodeId, NetworkInput)>,
    output: NodeId,
    /// Whether the output is a vector for each text, and not for each token.
    pub pools: bool,
}

#[derive(Clone, Copy)]
enum NetworkInput {
    Tokens,
    Mask,
    Segments,
    Positions,
}

impl Network {
    pub fn load(files: &Files) -> Result<Self> {
        let graph = Graph::load(files, &["onnx/model.onnx", "model.onnx"])?;
        let input = |&id: &NodeId| {
            let name = graph.model.node_info(id).and_then(|node| node.name());
            match name.unwrap_or_default() {
                "input_ids" => Ok((id, NetworkInput::Tokens)),
                "attention_mask" => Ok((id, NetworkInput::Mask)),
                "token_type_ids" => Ok((id, NetworkInput::Segments)),
                "position_ids" => Ok((id, NetworkInput::Positions)),
                other => Err(files.unsupported(format!("it takes the input '{other}'"))),
            }
        };
        let inputs = graph
            .model
            .input_ids()
            .iter()
            .map(input)
            .collect::<Result<_>>()?;
        let named = |name| graph.output(name);
        let pooled = named("sentence_embedding");
        let output = pooled
            .or(named("last_hidden_state"))
            .or(named("token_embeddings"));
        let output = output.ok_or_else(|| {
            files.unsupported(
                "it has no output last_hidden_state, token_embeddings or sentence_embedding",
            )
        })?;
        Ok(Self {
            graph,
            inputs,
            output,
            pools: pooled.is_some(),
        })
    }

    /// The output for `texts`, which have equally many tokens, one text's after another's.
    pub fn run(&self, texts: &[&[u32]]) -> Fallible<Vec<f32>> {
        let shape = [texts.len(), texts[0].len()];
        let mut inputs = Vec::new();
        for &(id, input) in &self.inputs {
            let tokens = texts.iter().flat_map(|text| text.iter().enumerate());
            let values = tokens.map(|(position, &token)| match input {
                NetworkInput::Tokens => token as i32,
                NetworkInput::Mask => 1,
                NetworkInput::Segments => 0,
                NetworkInput::Positions => position as i32,
            });
            inputs.push((id, Value::from_shape(shape, values.collect::<Vec<i32>>())?));
        }
        let output = self.graph.run(inputs, self.output)?;
        if self.pools {
            Ok(output.into_shape_vec::<f32, 2>()?.1)
        } else {
            Ok(output.into_shape_vec::<f32, 3>()?.1)
        }
    }
}
