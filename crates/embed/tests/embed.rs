//! Both kinds of model, from a folder and from a hub on loopback.

mod support;

use std::cell::Cell;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::Ordering;

use datafusion_sieve_embed::{Hub, Model, Reading, Result};
use serde_json::json;
use support::hub::{COMMIT, MockHub, TOKEN};
use support::models::{ModelFiles, axes, graph_with_tables, lookup_graph};

fn load(name: &str, hub: &Hub) -> Result<Model> {
    Model::load(name, hub, &|_| Continue(()))
}

fn from_folder(files: &ModelFiles) -> Result<Model> {
    let offline = Hub::from_variables(|name| (name == "HF_HUB_OFFLINE").then(|| "1".to_owned()));
    load(files.save().path().to_str().unwrap(), &offline)
}

#[track_caller]
fn assert_vector(model: &Model, text: &str, expected: [f32; 8]) {
    let values = model.embed(&[text]).unwrap().values;
    let is_close = values
        .iter()
        .zip(expected)
        .all(|(a, b)| (a - b).abs() < 1e-4);
    assert!(
        values.len() == 8 && is_close,
        "{values:?} is not {expected:?}"
    );
}

#[track_caller]
fn assert_refused(outcome: Result<Model>, words: &[&str]) {
    let message = outcome.unwrap_err().to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
    assert!(!message.contains("hf_"), "{message}");
}

#[test]
fn a_static_model_averages_known_tokens_and_normalises_if_its_config_says_to() {
    let files = ModelFiles::static_model();
    let model = from_folder(&files).unwrap();
    assert_vector(
        &model,
        "A cat, a dog",
        [0.0, 0.0, 0.0, 0.5, 0.25, 0.25, 0.0, 0.0],
    );
    let model = from_folder(&files.json("config.json", json!({"normalize": true}))).unwrap();
    assert_vector(
        &model,
        "a cat dog bird",
        [0.0, 0.0, 0.0, 0.5, 0.5, 0.5, 0.5, 0.0],
    );
    assert_vector(&model, "", [0.0; 8]);
}

#[test]
fn a_static_model_reads_all_of_a_long_text() {
    let model = from_folder(&ModelFiles::static_model()).unwrap();
    for words in [1_000, 300_000] {
        let text = "cat ".repeat(words) + &"dog ".repeat(3 * words);
        assert_vector(&model, &text, [0.0, 0.0, 0.0, 0.0, 0.25, 0.75, 0.0, 0.0]);
    }
}

#[test]
fn a_transformer_pools_as_its_files_say() {
    let pooled =
        |flag, rest: &[&str]| from_folder(&ModelFiles::transformer().modules(flag, rest)).unwrap();
    for (flag, expected) in [
        ("mean_tokens", [0.0, 0.25, 0.25, 0.0, 0.5, 0.0, 0.0, 0.0]),
        ("cls_token", [0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]),
        ("lasttoken", [0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0]),
        ("max_tokens", [0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0]),
        (
            "mean_sqrt_len_tokens",
            [0.0, 0.5, 0.5, 0.0, 1.0, 0.0, 0.0, 0.0],
        ),
        (
            "weightedmean_tokens",
            [0.0, 0.1, 0.4, 0.0, 0.5, 0.0, 0.0, 0.0],
        ),
    ] {
        assert_vector(&pooled(flag, &[]), "cat cat", expected);
    }
    let normalised = pooled("mean_tokens", &["Normalize"]);
    assert_vector(
        &normalised,
        "a cat",
        [0.0, 0.5, 0.5, 0.5, 0.5, 0.0, 0.0, 0.0],
    );
}

#[test]
fn a_transformer_cuts_where_its_files_say_and_tells_which_texts() {
    let files = ModelFiles::transformer().modules("mean_tokens", &[]);
    assert_eq!(from_folder(&files).unwrap().max_tokens(), Some(16));
    let files = files.json("tokenizer_config.json", json!({"model_max_length": 8}));
    assert_eq!(from_folder(&files).unwrap().max_tokens(), Some(8));
    let model = from_folder(&files.json("sentence_bert_config.json", json!({"max_seq_length": 4})))
        .unwrap();
    let spaced = format!("a{}cat", " ".repeat(5_000));
    let huge = "a cat ".repeat(5_000_000);
    let embedded = model
        .embed(&["a cat", "a cat dog", &spaced, &huge])
        .unwrap();
    assert_eq!(
        embedded.readings,
        [Reading::Whole, Reading::Cut, Reading::Whole, Reading::Cut]
    );
    assert_eq!(embedded.values, embedded.values[..8].repeat(4));
}

#[test]
fn odd_texts_get_the_same_finite_vector_alone_and_in_a_batch() {
    let word = "é".repeat(3_000);
    let marks = "\u{301}".repeat(3_000);
    let texts = [
        "",
        " ",
        "\0",
        "a",
        "cat",
        "[UNK]",
        "a\u{feff}.",
        "🎉",
        "猫 a",
        "İ",
        &word,
        &marks,
        "a dog .",
    ];
    for files in [ModelFiles::static_model(), ModelFiles::transformer()] {
        let model = from_folder(&files).unwrap();
        let alone: Vec<f32> = texts
            .iter()
            .flat_map(|text| model.embed(&[text]).unwrap().values)
            .collect();
        assert_eq!(model.embed(&texts).unwrap().values, alone);
        assert!(alone.iter().all(|x| x.is_finite()));
        let many = texts.repeat(100);
        let mut covered = model.pieces(&many).concat();
        covered.sort_unstable();
        assert_eq!(covered, Vec::from_iter(0..many.len()));
    }
}

#[test]
fn a_text_that_is_mostly_outside_the_vocabulary_is_marked() {
    for files in [ModelFiles::static_model(), ModelFiles::transformer()] {
        let model = from_folder(&files).unwrap();
        let readings = |texts: &[&str]| model.embed(texts).unwrap().readings;
        assert_eq!(
            readings(&[
                "🎉",
                "ᚠᚢᚦ.",
                "a ᚠᚢᚦ ᚱᚲ",
                "zebra",
                "a cat 猫",
                "a zebra",
                ". ."
            ]),
            [Reading::Unknown; 7]
        );
        // An unknown emoji can carry the meaning of a short text, but hardly that of a longer one.
        assert_eq!(readings(&["a cat 🎉"]), [Reading::Unknown]);
        let longer = "cat dog bird ".repeat(3) + "🎉";
        assert_eq!(readings(&[&longer, "cät"]), [Reading::Whole; 2]);
        let with_header = "a cat ".repeat(200) + &"ᚠᚢᚦ ᚱᚲ ".repeat(1_000);
        assert_eq!(readings(&[&with_header]), [Reading::Unknown]);
    }
}

#[test]
fn an_unsupported_or_damaged_model_is_refused() {
    let table = ModelFiles::static_model;
    let network = ModelFiles::transformer;
    for (files, reason) in [
        (
            network().without("onnx/model.onnx"),
            "it has no onnx/model.onnx",
        ),
        (
            network().without("tokenizer.json"),
            "it has no tokenizer.json",
        ),
        (
            network().file("onnx/model.onnx", b"text".into()),
            "does not load",
        ),
        (
            network().file("onnx/model.onnx", lookup_graph("logits")),
            "no output",
        ),
        (network().modules("mean_tokens", &["Dense"]), "Dense module"),
        (network().modules("median", &[]), "pooling"),
        (
            table().table(5),
            "8 tokens, and model.safetensors has vectors for 5",
        ),
        (
            table().file("model.safetensors", vec![255; 9]),
            "safetensors",
        ),
        (
            table().json("modules.json", json!([{"path": "../.."}])),
            "outside",
        ),
    ] {
        assert_refused(from_folder(&files), &["is not supported", reason, "Use a"]);
    }
    let damaged = table().file("config.json", b"{".into());
    assert_refused(from_folder(&damaged), &["cannot read config.json"]);
}

#[test]
fn a_download_is_laid_out_as_the_hubs_client_does_and_is_not_repeated() {
    let hub = MockHub::start(ModelFiles::static_model());
    let received = Cell::new(0);
    let watch = |download: datafusion_sieve_embed::Download| {
        if download.total == Some(download.done) {
            received.set(received.get() + download.done as usize);
        }
        Continue(())
    };
    Model::load("open/model", &hub.client(&[]), &watch).unwrap();
    assert_eq!(
        received.get(),
        ModelFiles::static_model()
            .0
            .values()
            .map(Vec::len)
            .sum::<usize>()
    );
    let expected = ".no_exist/@/config_sentence_transformers.json .no_exist/@/modules.json \
        blobs/config-json blobs/model-safetensors \
        blobs/tokenizer-json refs/main snapshots/@/config.json snapshots/@/model.safetensors \
        snapshots/@/tokenizer.json";
    assert_eq!(hub.cached().join(" "), expected.replace('@', COMMIT));
    hub.requests.lock().clear();
    load("open/model", &hub.client(&[])).unwrap();
    load("open/model", &hub.client(&[("HF_HUB_OFFLINE", "1")])).unwrap();
    load(&format!("open/model@{COMMIT}"), &hub.client(&[])).unwrap();
    assert_eq!(*hub.requests.lock(), [""; 0]);
}

#[test]
fn a_transformer_downloads_into_the_cache_that_is_named() {
    let hub = MockHub::start(ModelFiles::transformer().modules("cls_token", &[]));
    let cache = tempfile::tempdir().unwrap();
    let model = load(
        "open/model",
        &hub.client(&[("HF_HUB_CACHE", cache.path().to_str().unwrap())]),
    );
    assert_vector(
        &model.unwrap(),
        "dog",
        [0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    );
    let graph = format!("models--open--model/snapshots/{COMMIT}/onnx/model.onnx");
    assert!(cache.path().join(graph).is_file() && !hub.home.path().join("hub").exists());
}

#[test]
fn an_interrupted_download_leaves_nothing_and_can_be_retried() {
    let hub = MockHub::start(ModelFiles::static_model());
    let client = hub.client(&[]);
    assert_refused(
        Model::load("open/model", &client, &|_| Break(())),
        &["cancelled"],
    );
    assert_eq!(hub.cached(), [""; 0]);
    hub.breaks.store(true, Ordering::SeqCst);
    assert_refused(
        load("open/model", &client),
        &["model.safetensors", "interrupted"],
    );
    let whole = hub.cached();
    assert!(
        whole
            .iter()
            .all(|path| path.ends_with("json") || path == "refs/main"),
        "{whole:?}"
    );
    let offline = hub.client(&[("HF_HUB_OFFLINE", "1")]);
    assert_refused(
        load("open/model", &offline),
        &["model.safetensors of", "HF_HUB_OFFLINE"],
    );
    hub.breaks.store(false, Ordering::SeqCst);
    load("open/model", &client).unwrap();
}

#[test]
fn each_reason_that_a_model_is_missing_has_its_message() {
    let hub = MockHub::start(ModelFiles::transformer().without("onnx/model.onnx"));
    let client = hub.client(&[("HF_TOKEN", "hf_wrong")]);
    let offline = hub.client(&[("HF_HUB_OFFLINE", "1")]);
    assert_refused(
        load("open/model", &offline),
        &["not in the cache", "HF_HUB_OFFLINE"],
    );
    assert_refused(load("./missing", &client), &["neither a folder nor"]);
    assert_refused(load("open/../model", &client), &["neither a folder nor"]);
    assert_eq!(*hub.requests.lock(), [""; 0]);
    assert_refused(load("other/model", &client), &["not found", "spelling"]);
    assert_refused(load("open/model@v2", &client), &["no revision 'v2'"]);
    assert_refused(
        load("gated/model", &client),
        &["gated", "accept its terms", "HF_TOKEN"],
    );
    assert_refused(
        load("open/model", &client),
        &["not supported", "onnx/model.onnx"],
    );
    // A server that never answers, with a secret in its address.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://user:{TOKEN}@{}", silent.local_addr().unwrap());
    let client = hub.client(&[("HF_ENDPOINT", &endpoint), ("HF_HUB_DOWNLOAD_TIMEOUT", "1")]);
    assert_refused(
        load("other/model", &client),
        &["cannot reach", "HF_ENDPOINT"],
    );
}

#[test]
fn the_token_goes_to_the_hub_and_not_to_the_host_that_it_redirects_to() {
    let hub = MockHub::start(ModelFiles::static_model());
    std::fs::write(hub.home.path().join("token"), format!("{TOKEN}\n")).unwrap();
    let withheld = hub.client(&[("HF_HUB_DISABLE_IMPLICIT_TOKEN", "1")]);
    assert_refused(load("gated/model", &withheld), &["set HF_TOKEN"]);
    load("gated/model", &hub.client(&[])).unwrap();
    let weights = hub.weight_requests.lock();
    assert!(
        weights.len() == 1 && !weights[0].contains(TOKEN),
        "{weights:?}"
    );
}

const MODEL_SETTINGS: &str = "config_sentence_transformers.json";

#[test]
fn a_prompt_and_a_shorter_vector_apply_to_both_kinds_of_model() {
    let settings =
        json!({"prompts": {"plain": "dog "}, "default_prompt_name": "plain", "truncate_dim": 6});
    let transformer = ModelFiles::transformer().modules("mean_tokens", &[]);
    for (files, expected) in [
        (ModelFiles::static_model(), [0.0, 0.0, 0.0, 0.0, 0.5, 0.5]),
        (transformer, [0.0, 0.25, 0.25, 0.0, 0.25, 0.25]),
    ] {
        let model = from_folder(&files.json(MODEL_SETTINGS, settings.clone())).unwrap();
        let embedded = model.embed(&["cat", "cat", "🎉"]).unwrap();
        assert_eq!(model.dimension(), 6);
        assert_eq!(embedded.values[..12], expected.repeat(2));
        assert_eq!(embedded.readings[2], Reading::Unknown);
    }
}

#[test]
fn a_prompt_and_the_token_before_it_can_be_left_out_of_the_pooling() {
    let prompts = json!({"prompts": {"plain": "dog "}, "default_prompt_name": "plain"});
    let files = ModelFiles::transformer()
        .modules("mean_tokens", &[])
        .json(MODEL_SETTINGS, prompts);
    for (mode, expected) in [
        (json!("mean"), [0.0, 0.0, 0.5, 0.0, 0.5, 0.0, 0.0, 0.0]),
        (json!(["cls"]), [0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0]),
        (
            json!("weightedmean"),
            [0.0, 0.0, 4.0 / 7.0, 0.0, 3.0 / 7.0, 0.0, 0.0, 0.0],
        ),
    ] {
        let pooling = json!({"pooling_mode": mode, "include_prompt": false});
        let model = from_folder(&files.clone().json("Pooling/config.json", pooling));
        assert_vector(&model.unwrap(), "cat", expected);
    }
}

#[test]
fn the_tokenizers_settings_override_its_own_file() {
    let cased =
        ModelFiles::transformer().json("tokenizer_config.json", json!({"do_lower_case": false}));
    let readings = from_folder(&cased)
        .unwrap()
        .embed(&["cat", "Cat"])
        .unwrap()
        .readings;
    assert_eq!(readings, [Reading::Whole, Reading::Unknown]);
}

#[test]
fn a_static_table_may_be_of_any_float_type_and_is_normalised_only_on_request() {
    let ones: Vec<bool> = (0..64).map(|at| at % 9 == 0).collect();
    for (dtype, one) in [
        ("F64", &2_f64.to_le_bytes()[..]),
        ("BF16", &[0, 0x40][..]),
        ("F16", &[0, 0x40][..]),
    ] {
        let data = ones
            .iter()
            .flat_map(|&is_set| one.iter().map(move |byte| byte * u8::from(is_set)));
        let tensor = json!({"dtype": dtype, "shape": [8, 8], "data_offsets": [0, 64 * one.len()]});
        let header = json!({"embeddings": tensor}).to_string();
        let length = (header.len() as u64).to_le_bytes();
        let file = length.into_iter().chain(header.bytes()).chain(data);
        let files = ModelFiles::static_model()
            .json("config.json", json!({"model_type": "model2vec"}))
            .file("model.safetensors", file.collect());
        assert_vector(
            &from_folder(&files).unwrap(),
            "cat",
            [0.0, 0.0, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0],
        );
    }
}

#[test]
fn a_setting_that_cannot_be_followed_is_refused_by_name() {
    for (file, key, value) in [
        (MODEL_SETTINGS, "model_type", json!("SparseEncoder")),
        (MODEL_SETTINGS, "default_prompt_name", json!("missing")),
        (MODEL_SETTINGS, "truncate_dim", json!(0)),
        ("sentence_bert_config.json", "query_length", json!(32)),
        (
            "sentence_bert_config.json",
            "transformer_task",
            json!("fill-mask"),
        ),
        (
            "sentence_bert_config.json",
            "tokenizer_args",
            json!({"model_max_length": 4}),
        ),
        ("tokenizer_config.json", "truncation_side", json!("left")),
        (
            "Normalize/config.json",
            "module_input_name",
            json!("token_embeddings"),
        ),
    ] {
        let files = ModelFiles::transformer().modules("mean_tokens", &["Normalize"]);
        assert_refused(
            from_folder(&files.json(file, json!({key: value}))),
            &[file, key],
        );
    }
}

#[test]
fn external_weights_are_fetched_under_the_names_that_the_graph_gives() {
    let names = ["model.onnx.data", "Constant_7_attr__value"];
    let graph = graph_with_tables("last_hidden_state", &names);
    let files = ModelFiles::transformer()
        .modules("cls_token", &[])
        .file("onnx/model.onnx", graph)
        .file("onnx/model.onnx.data", vec![0; 256])
        .file("onnx/Constant_7_attr__value", axes(8));
    let hub = MockHub::start(files.clone());
    let model = load("open/model", &hub.client(&[])).unwrap();
    assert_vector(&model, "dog", [0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
    let incomplete = files.clone().without("onnx/model.onnx.data");
    assert_refused(
        from_folder(&incomplete),
        &["it has no onnx/model.onnx.data"],
    );

    // Once rten loads such a graph by itself, its references need not be rewritten.
    assert!(rten::Model::load_file(files.save().path().join("onnx/model.onnx")).is_err());
}

#[test]
fn the_hash_follows_what_changes_a_vector_and_nothing_else() {
    let hash = |files: &ModelFiles| from_folder(files).unwrap().hash().to_owned();
    let table = ModelFiles::static_model();
    let network = ModelFiles::transformer().modules("mean_tokens", &[]);
    let saved_again = table
        .clone()
        .json(MODEL_SETTINGS, json!({"__version__": {"pytorch": "9"}}));
    assert_eq!(hash(&saved_again), hash(&table));
    assert_ne!(hash(&table.clone().table(9)), hash(&table));
    assert_ne!(
        hash(&network.clone().modules("cls_token", &[])),
        hash(&network)
    );

    let folder = network.save();
    let model = load(
        folder.path().to_str().unwrap(),
        &Hub::from_variables(|_| None),
    )
    .unwrap();
    assert!(model.is_current());
    std::fs::write(folder.path().join(MODEL_SETTINGS), "{}").unwrap();
    assert!(!model.is_current());
}

#[test]
fn a_busy_hub_is_asked_again_and_a_bare_404_is_not_remembered() {
    let hub = MockHub::start(ModelFiles::transformer().modules("cls_token", &[]));
    let client = hub.client(&[]);
    hub.mishaps.lock().extend([("/config.json", 429); 5]);
    assert_refused(load("open/model", &client), &["HTTP 429"]);
    hub.mishaps.lock().extend([
        ("/config.json", 429),
        ("model.onnx", 503),
        ("modules.json", 404),
        ("/tokenizer.json", 404),
    ]);
    assert_refused(load("open/model", &client), &["tokenizer.json"]);
    let model = load("open/model", &client).unwrap();
    assert_vector(&model, "dog", [0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
}

#[test]
fn a_static_model_that_model2vec_cached_needs_no_hub() {
    let hub = MockHub::start(ModelFiles::static_model());
    load("open/model", &hub.client(&[])).unwrap();
    // model2vec records no absences.
    std::fs::remove_dir_all(hub.home.path().join("hub/models--open--model/.no_exist")).unwrap();
    hub.requests.lock().clear();
    load("open/model", &hub.client(&[])).unwrap();
    assert_eq!(*hub.requests.lock(), [""; 0]);
}
