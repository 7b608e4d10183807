//! A transformer in ONNX: tokenise, run texts of equal length together, and pool.

mod network;
mod recipe;

use serde_json::Value;
use tokenizers::{PostProcessor, Tokenizer, TruncationDirection};

use self::network::Network;
use self::recipe::ModelRecipe;
use crate::files::{Files, Module};
use crate::text::{head, is_mostly_unknown, normalize};
use crate::{Embedded, Reading, Result};

/// The tokens in one run of the network. More would be no faster, and would leave the cache.
const BATCH_TOKENS: usize = 512;
/// No more of a text is tokenised, even if it is mostly white space.
const MAX_TEXT_BYTES: usize = 1 << 20;

type Fallible<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub(crate) struct Transformer {
    pub dimension: usize,
    tokenizer: Tokenizer,
    unknown_token: Option<u32>,
    /// The most tokens of a text's own, and how many the tokenizer adds.
    room: usize,
    special_tokens: usize,
    recipe: ModelRecipe,
    network: Network,
    /// False if a text's vector depends on its batch, as when activations are quantised.
    batches: bool,
}

impl Transformer {
    pub fn load(files: &Files, config: &Value, modules: &[Module]) -> Result<Self> {
        let network = Network::load(files)?;
        let recipe = ModelRecipe::read(files, config, modules, network.pools)?;
        let mut tokenizer = Tokenizer::from_bytes(files.read("tokenizer.json")?)
            .map_err(|error| files.damaged("tokenizer.json", error))?;
        let own_limit = tokenizer.get_truncation().map(|cut| cut.max_length);
        let max_tokens = recipe.max_tokens.or(own_limit).unwrap_or(512);
        (tokenizer.with_padding(None).with_truncation(None))
            .map_err(|error| files.damaged("tokenizer.json", error))?;
        let special_tokens = (tokenizer.get_post_processor()).map_or(0, |p| p.added_tokens(false));
        let mut transformer = Self {
            dimension: 0,
            unknown_token: tokenizer
                .token_to_id("[UNK]")
                .or(tokenizer.token_to_id("<unk>")),
            tokenizer,
            room: max_tokens.saturating_sub(special_tokens).max(1),
            special_tokens,
            recipe,
            network,
            batches: false,
        };
        (transformer.try_out())
            .map_err(|error| files.unsupported(format!("it does not run: {error}")))?;
        Ok(transformer)
    }

    /// Finds the dimension, and whether texts may share a run.
    fn try_out(&mut self) -> Fallible<()> {
        let (text, _) = self.tokenize("a")?;
        let alone = self.network.run(&[&text])?;
        let vectors = if self.network.pools { 1 } else { text.len() };
        self.dimension = (alone
            .len()
            .checked_div(vectors)
            .filter(|&length| length > 0))
        .ok_or("its output is empty")?;
        let other = vec![self.tokenizer.get_vocab_size(false) as u32 / 2; text.len()];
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
            let size = match self.batches {
                true => BATCH_TOKENS.div_ceil(tokens[equals[0]].len()),
                false => 1,
            };
            for batch in equals.chunks(size) {
                let inputs: Vec<&[u32]> = batch.iter().map(|&at| &tokens[at][..]).collect();
                let outputs = self.network.run(&inputs)?;
                for (&at, output) in batch
                    .iter()
                    .zip(outputs.chunks(outputs.len() / batch.len()))
                {
                    let vector = &mut values[at * self.dimension..][..self.dimension];
                    self.recipe.pooling.apply(output, vector);
                    if self.recipe.normalize {
                        normalize(vector);
                    }
                }
            }
        }
        Ok(Embedded { values, readings })
    }

    /// Reads only as much of a long text as it takes to fill the model.
    fn tokenize(&self, text: &str) -> Fallible<(Vec<u32>, Reading)> {
        let mut bytes = (8 * self.room).max(1024);
        let (mut encoding, is_cut) = loop {
            let opening = head(text, bytes);
            let mut input = format!("{}{opening}", self.recipe.prompt);
            if self.recipe.lowercase {
                input = input.to_lowercase();
            }
            let encoding = self.tokenizer.encode_fast(input, false)?;
            let is_full = encoding.len() > self.room;
            if is_full || opening.len() == text.len() || bytes >= MAX_TEXT_BYTES {
                break (encoding, is_full || opening.len() < text.len());
            }
            bytes *= 4;
        };
        encoding.truncate(self.room, 0, TruncationDirection::Right);
        encoding.take_overflowing();
        let is_blank = !self.knows_any(encoding.get_ids());
        let knows = |word: &str| {
            let encoding = self.tokenizer.encode_fast(word, false);
            encoding.is_ok_and(|encoding| self.knows_any(encoding.get_ids()))
        };
        let reading = match is_cut {
            _ if is_blank || is_mostly_unknown(text, knows) => Reading::Unknown,
            true => Reading::Cut,
            false => Reading::Whole,
        };
        let encoding = self.tokenizer.post_process(encoding, None, true)?;
        Ok((encoding.get_ids().to_vec(), reading))
    }

    fn knows_any(&self, tokens: &[u32]) -> bool {
        // SentencePiece puts a token for the space before an unknown word.
        let space = self.tokenizer.token_to_id("▁");
        tokens
            .iter()
            .any(|&token| ![self.unknown_token, space].contains(&Some(token)))
    }
}
