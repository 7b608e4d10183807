//! Writes a file from a thread of its own, and past the system's cache where that is possible.
//!
//! An output is synced before it is published. Through the cache, one thread would copy all of it
//! there, and the job would then wait for the disk with nothing else to do.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;

const BLOCK_BYTES: usize = 4 << 20;
/// How many may wait for the disk.
const BLOCKS: usize = 8;
/// What a direct write's address, offset and length must be multiples of.
const ALIGNMENT: usize = 4096;

pub(super) struct WriteBehind {
    filling: Block,
    unmade_blocks: usize,
    full: Sender<Block>,
    written: Receiver<Block>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

struct Block {
    /// Padding, and from `start` on the data. It never moves.
    bytes: Vec<u8>,
    start: usize,
}

impl Block {
    fn new() -> Self {
        let mut bytes = Vec::<u8>::with_capacity(BLOCK_BYTES + ALIGNMENT);
        let start = bytes.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        bytes.resize(start, 0);
        Self { bytes, start }
    }

    fn data(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl WriteBehind {
    /// `file` must be empty.
    pub fn new(file: &File) -> io::Result<Self> {
        let ((full, to_write), (done, written)) = (channel(), channel());
        let file = file.try_clone()?;
        let thread =
            std::thread::Builder::new().spawn(move || write_blocks(&file, to_write, &done))?;
        Ok(Self {
            filling: Block::new(),
            unmade_blocks: BLOCKS,
            full,
            written,
            thread: Some(thread),
        })
    }

    /// Returns once all is on the disk.
    pub fn finish(self) -> io::Result<()> {
        self.full.send(self.filling).ok();
        join(self.thread)
    }
}

fn join(thread: Option<JoinHandle<io::Result<()>>>) -> io::Result<()> {
    let outcome = thread.and_then(|thread| thread.join().ok());
    outcome.unwrap_or_else(|| Err(io::Error::other("an earlier write failed")))
}

impl Write for WriteBehind {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(BLOCK_BYTES - self.filling.data().len());
        self.filling.bytes.extend_from_slice(&bytes[..taken]);
        if self.filling.data().len() == BLOCK_BYTES {
            let next = match self.written.try_recv() {
                Ok(block) => Some(block),
                Err(_) if self.unmade_blocks > 0 => {
                    self.unmade_blocks -= 1;
                    Some(Block::new())
                }
                Err(_) => self.written.recv().ok(),
            };
            let sent = next.and_then(|next| {
                self.full
                    .send(std::mem::replace(&mut self.filling, next))
                    .ok()
            });
            // The thread ends early only with an error.
            if sent.is_none() {
                join(self.thread.take())?;
            }
        }
        Ok(taken)
    }

    /// Nothing reads the file before [`WriteBehind::finish`].
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The last block is the first that is not full.
fn write_blocks(file: &File, blocks: Receiver<Block>, done: &Sender<Block>) -> io::Result<()> {
    let mut is_direct = set_direct(file, true).is_ok();
    for (mut block, offset) in blocks.into_iter().zip((0..).step_by(BLOCK_BYTES)) {
        let is_last = block.data().len() < BLOCK_BYTES;
        // Some file systems take the flag and refuse the write. Any other error comes again below.
        if is_direct && (is_last || file.write_all_at(block.data(), offset).is_err()) {
            set_direct(file, false)?;
            is_direct = false;
        }
        if !is_direct {
            file.write_all_at(block.data(), offset)?;
        }
        if is_last {
            return file.sync_data();
        }
        block.bytes.truncate(block.start);
        done.send(block).ok();
    }
    Ok(())
}

#[cfg(target_os = "linux")]
fn set_direct(file: &File, is_direct: bool) -> io::Result<()> {
    use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
    let mut flags = fcntl_getfl(file)?;
    flags.set(OFlags::DIRECT, is_direct);
    Ok(fcntl_setfl(file, flags)?)
}

#[cfg(not(target_os = "linux"))]
fn set_direct(_: &File, _: bool) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_has_every_byte_at_any_length() {
        let all: Vec<u8> = (0..(BLOCKS + 3) * BLOCK_BYTES / 4)
            .flat_map(|at| (at as u32).to_le_bytes())
            .collect();
        for length in [0, 5, BLOCK_BYTES, BLOCK_BYTES + 1, all.len() - 7] {
            let file = tempfile::NamedTempFile::new().unwrap();
            let mut out = WriteBehind::new(file.as_file()).unwrap();
            all[..length]
                .chunks(1_000_003)
                .for_each(|some| out.write_all(some).unwrap());
            out.finish().unwrap();
            assert!(
                std::fs::read(file.path()).unwrap() == all[..length],
                "{length}"
            );
        }
    }

    #[test]
    fn a_failed_write_is_reported_early_or_at_the_end() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read_only = || WriteBehind::new(&File::open(file.path()).unwrap()).unwrap();
        let mut short = read_only();
        short.write_all(b"row").unwrap();
        assert!(short.finish().unwrap_err().raw_os_error().is_some());
        let error = read_only()
            .write_all(&vec![0; (BLOCKS + 2) * BLOCK_BYTES])
            .unwrap_err();
        assert!(error.raw_os_error().is_some(), "{error}");
    }
}
