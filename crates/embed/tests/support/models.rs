//! Models over a few words, in which each token's vector is its own axis.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tempfile::TempDir;

pub const WORDS: [&str; 8] = ["[UNK]", "[CLS]", "[SEP]", "a", "cat", "dog", "bird", "."];

/// A model's files, by path.
#[derive(Clone)]
pub struct ModelFiles(pub BTreeMap<String, Vec<u8>>);

impl ModelFiles {
    pub fn static_model() -> Self {
        Self::with_tokenizer()
            .json(
                "config.json",
                json!({"model_type": "model2vec", "normalize": false}),
            )
            .table(WORDS.len())
    }

    /// Its network only looks tokens up.
    pub fn transformer() -> Self {
        let config = json!({"model_type": "bert", "max_position_embeddings": 16});
        Self::with_tokenizer()
            .json("config.json", config)
            .file("onnx/model.onnx", lookup_graph("last_hidden_state"))
    }

    fn with_tokenizer() -> Self {
        let vocab: BTreeMap<&str, usize> = WORDS.into_iter().zip(0..).collect();
        let tokenizer = json!({
            "version": "1.0",
            "added_tokens": [],
            "normalizer": {"type": "BertNormalizer", "clean_text": true, "handle_chinese_chars": true, "lowercase": true},
            "pre_tokenizer": {"type": "BertPreTokenizer"},
            "post_processor": {"type": "BertProcessing", "cls": ["[CLS]", 1], "sep": ["[SEP]", 2]},
            "model": {"type": "WordPiece", "unk_token": "[UNK]", "continuing_subword_prefix": "##",
                      "max_input_chars_per_word": 100, "vocab": vocab},
        });
        Self(BTreeMap::new()).json("tokenizer.json", tokenizer)
    }

    /// With vectors for the first `rows` words.
    pub fn table(self, rows: usize) -> Self {
        let data = axes(rows);
        let tensor =
            json!({"dtype": "F32", "shape": [rows, WORDS.len()], "data_offsets": [0, data.len()]});
        let header = json!({"embeddings": tensor}).to_string();
        let length = (header.len() as u64).to_le_bytes();
        self.file(
            "model.safetensors",
            [&length, header.as_bytes(), &data].concat(),
        )
    }

    /// With a pooling module that has `flag` set, and then the modules `rest`.
    pub fn modules(self, flag: &str, rest: &[&str]) -> Self {
        let classes = [&["Transformer", "Pooling"], rest].concat();
        let module =
            |class| json!({"type": format!("sentence_transformers.models.{class}"), "path": class});
        self.json("modules.json", classes.into_iter().map(module).collect())
            .json(
                "Pooling/config.json",
                json!({format!("pooling_mode_{flag}"): true}),
            )
    }

    pub fn json(self, path: &str, value: Value) -> Self {
        self.file(path, value.to_string().into_bytes())
    }

    pub fn file(mut self, path: &str, bytes: Vec<u8>) -> Self {
        self.0.insert(path.to_owned(), bytes);
        self
    }

    pub fn without(mut self, path: &str) -> Self {
        self.0.remove(path);
        self
    }

    pub fn save(&self) -> TempDir {
        let folder = tempfile::tempdir().unwrap();
        for (path, bytes) in &self.0 {
            let path = folder.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, bytes).unwrap();
        }
        folder
    }
}

pub fn axes(rows: usize) -> Vec<u8> {
    let is_diagonal = (0..rows * WORDS.len()).map(|at| at / WORDS.len() == at % WORDS.len());
    is_diagonal
        .flat_map(|one| f32::from(one).to_le_bytes())
        .collect()
}

/// `output = Gather(table, input_ids)`, with the field numbers of onnx.proto.
pub fn lookup_graph(output: &str) -> Vec<u8> {
    graph_with_tables(output, &[])
}

/// As [`lookup_graph`], but if `external` names files, each holds a table, and the last is used.
pub fn graph_with_tables(output: &str, external: &[&str]) -> Vec<u8> {
    let varint = |value: usize| match value {
        0..128 => vec![value as u8],
        _ => vec![value as u8 | 128, (value >> 7) as u8],
    };
    let number = |field: usize, value: usize| [varint(field << 3), varint(value)].concat();
    let bytes = |field: usize, value: &[u8]| {
        [&varint(field << 3 | 2), &varint(value.len()), value].concat()
    };
    let output = output.as_bytes();
    let size = WORDS.len();
    let node = [
        bytes(1, b"table"),
        bytes(1, b"input_ids"),
        bytes(2, output),
        bytes(4, b"Gather"),
    ];
    let tensor = |name: &str, stored: &[u8]| {
        let shape = [number(1, size), number(1, size), number(2, 1)].concat();
        bytes(5, &[&shape, &bytes(8, name.as_bytes()), stored].concat())
    };
    let mut tables = Vec::new();
    for (at, file) in external.iter().enumerate() {
        let location = [bytes(1, b"location"), bytes(2, file.as_bytes())].concat();
        let name = if at + 1 == external.len() {
            "table"
        } else {
            file
        };
        tables.extend(tensor(
            name,
            &[bytes(13, &location), number(14, 1)].concat(),
        ));
    }
    if external.is_empty() {
        tables = tensor("table", &bytes(9, &axes(size)));
    }
    let graph = [
        bytes(1, &node.concat()),
        tables,
        bytes(11, &bytes(1, b"input_ids")),
        bytes(12, &bytes(1, output)),
    ];
    [
        number(1, 8),
        bytes(7, &graph.concat()),
        bytes(8, &number(2, 14)),
    ]
    .concat()
}
