//! An ONNX graph, run by rten on one core a call.

use std::sync::Arc;

use parking_lot::Mutex;
use rten::{NodeId, RunOptions, ThreadPool, Value};

use super::{Fallible, graph};
use crate::Result;
use crate::files::Files;

pub(super) struct Network {
    graph: rten::Model,
    inputs: Vec<(NodeId, NetworkInput)>,
    output: NodeId,
    /// Whether the output is a vector for each text, and not for each token.
    pub pools: bool,
    /// Each pool has one thread. rten's own pool would take every core, whatever the caller was given.
    idle_threads: Mutex<Vec<Arc<ThreadPool>>>,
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
        let graph = graph::load(files)?;
        let input = |&id: &NodeId| {
            let name = graph.node_info(id).and_then(|node| node.name());
            match name.unwrap_or_default() {
                "input_ids" => Ok((id, NetworkInput::Tokens)),
                "attention_mask" => Ok((id, NetworkInput::Mask)),
                "token_type_ids" => Ok((id, NetworkInput::Segments)),
                "position_ids" => Ok((id, NetworkInput::Positions)),
                other => Err(files.unsupported(format!("it takes the input '{other}'"))),
            }
        };
        let inputs = graph.input_ids().iter().map(input).collect::<Result<_>>()?;
        let named = |name| {
            graph
                .find_node(name)
                .filter(|id| graph.output_ids().contains(id))
        };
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
            idle_threads: Mutex::default(),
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
            inputs.push((
                id,
                Value::from_shape(shape, values.collect::<Vec<i32>>())?.into(),
            ));
        }
        let idle = self.idle_threads.lock().pop();
        let thread = idle.unwrap_or_else(|| Arc::new(ThreadPool::with_num_threads(1)));
        let options = RunOptions::default().with_thread_pool(Some(Arc::clone(&thread)));
        let outputs = self.graph.run_n(inputs, [self.output], Some(options));
        self.idle_threads.lock().push(thread);
        let [output] = outputs?;
        if self.pools {
            Ok(output.into_shape_vec::<f32, 2>()?.1)
        } else {
            Ok(output.into_shape_vec::<f32, 3>()?.1)
        }
    }
}
