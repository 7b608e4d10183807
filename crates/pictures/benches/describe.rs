//! Times decoding and the descriptor on one core, for the pictures in a folder.
//!
//! `cargo bench --bench describe -- FOLDER [VECTORS]` also writes their vectors to the file
//! VECTORS, as raw floats in the order of the names. A picture that has none gets zeros.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use datafusion_sieve_pictures::decode;
use datafusion_sieve_pictures::descriptor::{DECODED_SIDE, DIMENSION, describe};

fn main() -> std::io::Result<()> {
    let mut arguments = std::env::args().skip(1).filter(|word| word != "--bench");
    let Some(folder) = arguments.next() else {
        println!("give a folder of pictures");
        return Ok(());
    };
    let entries = std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut paths = entries.collect::<std::io::Result<Vec<PathBuf>>>()?;
    paths.sort();
    let mut decoding = Duration::ZERO;
    let mut describing = Duration::ZERO;
    let mut vectors = Vec::new();
    for path in &paths {
        let bytes = std::fs::read(path)?;
        let started = Instant::now();
        let picture = decode(&bytes, DECODED_SIDE);
        let decoded = Instant::now();
        let vector = picture.as_ref().ok().and_then(describe);
        decoding += decoded - started;
        describing += decoded.elapsed();
        if let Err(reason) = picture {
            println!("{}: {reason}", path.display());
        }
        let vector = vector.unwrap_or_else(|| vec![0.0; DIMENSION]);
        vectors.extend(vector.into_iter().flat_map(f32::to_le_bytes));
    }
    let count = paths.len().max(1) as u32;
    println!(
        "{count} pictures: {:?} each to decode, and {:?} to describe",
        decoding / count,
        describing / count
    );
    arguments
        .next()
        .map_or(Ok(()), |file| std::fs::write(file, vectors))
}
