//! A transformer in ONNX: tokenise, run texts of equal length together, and pool.

mod network;
mod recipe;

use serde_json::Value;
use tokenizers::{PostProcessor, TruncationDirection};

use self::network::Network;
use self::recipe::ModelRecipe;
use crate::files::{Files, Module};
use crate::graph::Fallible;
use crate::text::{head, normalize};
use crate::vocabulary::Vocabulary;
use crate::{Embedded, Reading, Result};

/// The tokens in one run of the network. More would be no faster, and would leave the cache.
const BATCH_TOKENS: usize = 512;
/// No more of a text is tokenised, even if it is mostly white space.
const MAX_TEXT_BYTES: usize = 1 << 20;

pub(crate) struct Transformer {
    pub dimension: usize,
    vocabulary: Vocabulary,
    prompt: String,
    /// How many tokens at the start of each input are left out of the pooling.
    unpooled_tokens: usize,
    /// The most tokens that are taken from the prompt and the text.
    room: usize,
    /// How many tokens the tokenizer adds round them.
    special_tokens: usize,
    recipe: ModelRecipe,
    network: Network,
    /// Whether texts may share a run. They may not if a text's vector depends on its batch, as
    /// when activations are quantised.
    batches: bool,
}

impl Transformer {
    pub fn load(files: &Files, config: &Value, modules: &[Module], prompt: String) -> Result<Self> {
        let network = Network::load(files)?;
        let mut tokenizer = serde_json::from_slice(&files.read("tokenizer.json")?)
            .map_err(|error| files.damaged("tokenizer.json", error))?;
        let recipe = ModelRecipe::read(files, config, modules, network.pools, &mut tokenizer)?;
        if network.pools && !recipe.include_prompt && !prompt.is_empty() {
            return Err(files.unsupported(
                "include_prompt is false, and its ONNX file pools the prompt with the text",
            ));
        }
        let vocabulary = Vocabulary::new(files, &tokenizer)?;
        let processor = vocabulary.tokenizer.get_post_processor();
        let special_tokens = processor.map_or(0, |processor| processor.added_tokens(false));
        let mut transformer = Self {
            dimension: 0,
            vocabulary,
            prompt,
            unpooled_tokens: 0,
            room: recipe.max_tokens.saturating_sub(special_tokens).max(1),
            special_tokens,
            recipe,
            network,
            batches: false,
        };
        (transformer.try_out())
            .map_err(|error| files.unsupported(format!("it does not run: {error}")))?;
        Ok(transformer)
    }

    /// Finds the length of the prompt, the dimension, and whether texts may share a run.
    fn try_out(&mut self) -> Fallible<()> {
        if !self.recipe.include_prompt && !self.prompt.is_empty() {
            // sentence-transformers counts an opening special token, and not a closing one.
            let prompt = self
                .vocabulary
                .tokenizer
                .encode_fast(self.input(""), true)?;
            let is_closed = prompt.get_special_tokens_mask().last() == Some(&1);
            self.unpooled_tokens = prompt.len() - usize::from(is_closed);
        }
        let (text, _) = self.tokenize("a")?;
        let alone = self.network.run(&[&text])?;
        let vectors = if self.network.pools { 1 } else { text.len() };
        self.dimension = (alone
            .len()
            .checked_div(vectors)
            .filter(|&length| length > 0))
        .ok_or("its output is empty")?;
        let other = vec![self.vocabulary.tokenizer.get_vocab_size(false) as u32 / 2; text.len()];
        let largest = alone.iter().fold(0.0, |most: f32, x| most.max(x.abs()));
        self.batches = self.network.run(&[&text, &other]).is_ok_and(|together| {
            let mut pairs = alone.iter().zip(&together);
            together.len() == 2 * alone.len() && pairs.all(|(a, b)| (a - b).abs() <= 1e-5 * largest)
        });
        Ok(())
    }

    pub fn max_tokens(&self) -> usize {
        self.room + self.special_tokens
    }

    pub fn embed(&self, texts: &[&str]) -> Fallible<Embedded> {
        let tokenized = texts.iter().map(|text| self.tokenize(text));
        let (tokens, readings): (Vec<Vec<u32>>, _) = tokenized.collect::<Fallible<_>>()?;
        let mut values = vec![0.0; texts.len() * self.dimension];
        let mut order: Vec<usize> = (0..texts.len())
            .filter(|&at| !tokens[at].is_empty())
            .collect();
        order.sort_by_key(|&at| tokens[at].len());
        // Equal lengths need no padding, which would cost time and change the rounding.
        for equals in order.chunk_by(|&a, &b| tokens[a].len() == tokens[b].len()) {
            let size = if self.batches {
                BATCH_TOKENS.div_ceil(tokens[equals[0]].len())
            } else {
                1
            };
            for batch in equals.chunks(size) {
                let inputs: Vec<&[u32]> = batch.iter().map(|&at| &tokens[at][..]).collect();
                let outputs = self.network.run(&inputs)?;
                for (&at, output) in batch
                    .iter()
                    .zip(outputs.chunks(outputs.len() / batch.len()))
                {
                    let vector = &mut values[at * self.dimension..][..self.dimension];
                    self.recipe
                        .pooling
                        .apply(output, self.unpooled_tokens, vector);
                    if self.recipe.normalize {
                        normalize(vector);
                    }
                }
            }
        }
        Ok(Embedded { values, readings })
    }

    /// `text` as the tokenizer gets it.
    fn input(&self, text: &str) -> String {
        let input = format!("{}{text}", self.prompt);
        if self.recipe.lowercase {
            input.to_lowercase()
        } else {
            input
        }
    }

    /// Reads only as much of a long text as it takes to fill the model.
    fn tokenize(&self, text: &str) -> Fallible<(Vec<u32>, Reading)> {
        let tokenizer = &self.vocabulary.tokenizer;
        let mut bytes = (8 * self.room).max(1024);
        let (mut encoding, is_cut) = loop {
            let opening = head(text, bytes);
            let encoding = tokenizer.encode_fast(self.input(opening), false)?;
            let is_full = encoding.len() > self.room;
            if is_full || opening.len() == text.len() || bytes >= MAX_TEXT_BYTES {
                break (encoding, is_full || opening.len() < text.len());
            }
            bytes *= 4;
        };
        encoding.truncate(self.room, 0, TruncationDirection::Right);
        encoding.take_overflowing();
        let can_read = |text: &str| {
            if self.recipe.lowercase {
                self.vocabulary.can_read(&text.to_lowercase())
            } else {
                self.vocabulary.can_read(text)
            }
        };
        // The vector of a text that is cut comes from its opening, at about five bytes a token.
        let reading = if !can_read(text) || (is_cut && !can_read(head(text, 5 * self.room))) {
            Reading::Unknown
        } else if is_cut {
            Reading::Cut
        } else {
            Reading::Whole
        };
        let encoding = tokenizer.post_process(encoding, None, true)?;
        Ok((encoding.get_ids().to_vec(), reading))
    }
}
