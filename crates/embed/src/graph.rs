//! An ONNX graph, with the weights that it keeps in other files, run by rten on one core a call.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rten::{ModelOptions, NodeId, RunOptions, ThreadPool, Value};
use rten_onnx::onnx::{
    AttributeProto, AttributeType, DataLocation, GraphProto, ModelProto, StringStringEntryProto,
    TensorProto,
};

use crate::Result;
use crate::files::Files;

pub(crate) type Fallible<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub(crate) struct Graph {
    pub model: rten::Model,
    /// Each pool has one thread. rten's own pool would take every core, whatever the caller was given.
    idle_threads: Mutex<Vec<Arc<ThreadPool>>>,
}

impl Graph {
    /// Loads the first of `candidates` that the model has.
    pub fn load(files: &Files, candidates: &[&str]) -> Result<Self> {
        for file in candidates {
            if let Some(path) = files.find(file)? {
                return Ok(Self {
                    model: load_from(files, file, &path)?,
                    idle_threads: Mutex::default(),
                });
            }
        }
        Err(files.lacks("onnx/model.onnx"))
    }

    pub fn output(&self, name: &str) -> Option<NodeId> {
        let node = self.model.find_node(name);
        node.filter(|id| self.model.output_ids().contains(id))
    }

    pub fn run(&self, inputs: Vec<(NodeId, Value)>, output: NodeId) -> Fallible<Value> {
        let inputs = inputs.into_iter().map(|(id, value)| (id, value.into()));
        let idle = self.idle_threads.lock().pop();
        let thread = idle.unwrap_or_else(|| Arc::new(ThreadPool::with_num_threads(1)));
        let options = RunOptions::default().with_thread_pool(Some(Arc::clone(&thread)));
        let outputs = self.model.run_n(inputs.collect(), [output], Some(options));
        self.idle_threads.lock().push(thread);
        let [output] = outputs?;
        Ok(output)
    }
}

fn load_from(files: &Files, file: &str, path: &Path) -> Result<rten::Model> {
    let folder = file.trim_end_matches(|letter| letter != '/');
    let damaged = |error| files.damaged(file, error);
    let unloadable = |error: String| files.unsupported(format!("{file} does not load: {error}"));
    files.hash_file(path).map_err(damaged)?;
    let mut model = ModelProto::parse_file(File::open(path).map_err(damaged)?)
        .map_err(|error| unloadable(error.to_string()))?;
    let mut external = Vec::new();
    let mut is_amended = false;
    if let Some(graph) = &mut model.graph {
        is_amended = add_kernel_shapes(graph);
        find_external_tensors(graph, &mut external);
    }
    let mut options = ModelOptions::with_all_ops();
    options.prepack_weights(true);
    if external.is_empty() && !is_amended {
        drop(model);
        let loaded = options.load_file(path);
        return loaded.map_err(|error| unloadable(error.to_string()));
    }

    // rten would look for the weights beside the target of the hub cache's link, and not beside
    // the link. It also refuses a name that does not end in `.data` or `.onnx_data`, and a tensor
    // with no offset or length, all of which ONNX allows. So the references are rewritten.
    let alias = |number: usize| format!("{number}.data");
    let mut sizes: Vec<(String, usize)> = Vec::new();
    for tensor in external {
        let location = entry(tensor, "location").unwrap_or_default().to_owned();
        let known = sizes.iter().position(|(name, _)| *name == location);
        let number = known.unwrap_or(sizes.len());
        if known.is_none() {
            let bytes = files.read(&format!("{folder}{location}"))?;
            sizes.push((location, bytes.len()));
            options.external_data(&alias(number), bytes);
        }
        let offset = entry(tensor, "offset").unwrap_or("0").to_owned();
        let rest = sizes[number].1.saturating_sub(offset.parse().unwrap_or(0));
        let length = entry(tensor, "length").map_or(rest.to_string(), str::to_owned);
        let entries = [
            ("location", alias(number)),
            ("offset", offset),
            ("length", length),
        ];
        tensor.external_data = Vec::from(entries.map(|(key, value)| StringStringEntryProto {
            key: Some(key.to_owned()),
            value: Some(value),
        }));
    }
    let rewritten = model
        .write_buf()
        .map_err(|error| unloadable(error.to_string()))?;
    let loaded = options.load(rewritten);
    loaded.map_err(|error| unloadable(error.to_string()))
}

/// ONNX lets a convolution leave its kernel's shape to its weights, but rten then fails to run it.
/// This writes those shapes out, and returns whether there were any.
fn add_kernel_shapes(graph: &mut GraphProto) -> bool {
    const KERNEL_SHAPE: &str = "kernel_shape";
    let mut is_amended = false;
    for node in &mut graph.node {
        let is_shape = |own: &AttributeProto| own.name.as_deref() == Some(KERNEL_SHAPE);
        if node.op_type.as_deref() != Some("Conv") || node.attribute.iter().any(is_shape) {
            continue;
        }
        let is_weights = |tensor: &&TensorProto| tensor.name.as_ref() == node.input.get(1);
        let weights = graph.initializer.iter().find(is_weights);
        if let Some(shape) = weights.and_then(|weights| weights.dims.get(2..)) {
            node.attribute.push(AttributeProto {
                name: Some(KERNEL_SHAPE.to_owned()),
                ints: shape.to_vec(),
                r#type: Some(AttributeType::INTS),
                ..AttributeProto::default()
            });
            is_amended = true;
        }
    }
    is_amended
}

fn find_external_tensors<'a>(graph: &'a mut GraphProto, found: &mut Vec<&'a mut TensorProto>) {
    let is_external =
        |tensor: &&mut TensorProto| tensor.data_location == Some(DataLocation::EXTERNAL);
    found.extend(graph.initializer.iter_mut().filter(is_external));
    for attribute in graph.node.iter_mut().flat_map(|node| &mut node.attribute) {
        found.extend(attribute.t.as_mut().filter(is_external));
        if let Some(subgraph) = &mut attribute.g {
            find_external_tensors(subgraph, found);
        }
    }
}

fn entry<'a>(tensor: &'a TensorProto, key: &str) -> Option<&'a str> {
    let mut entries = tensor.external_data.iter();
    let found = entries.find(|entry| entry.key.as_deref() == Some(key))?;
    found.value.as_deref()
}
