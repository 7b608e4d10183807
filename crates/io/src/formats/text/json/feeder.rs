//! Shares the rows of one file among several cores, with the outcome of reading them in order.
//!
//! One thread reads the file and cuts it into chunks of rows, so this serves every layout,
//! compression and store. Other threads each take a chunk. A chunk whose outcome might depend on the
//! rows before it, such as one with a fault, is then read again in its turn.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use datafusion::common::{DataFusionError, Result, internal_datafusion_err};

use super::framer::Frame;
use super::rows::Frames;

/// The one thread that reads cannot keep more than this many busy.
const MAX_WORKERS: usize = 8;

/// Something that is built from the rows of a file.
///
/// It takes each row by `push`. Or else `fork` is called, some rows are pushed to the fork on another
/// thread, and the fork is offered to `join`. Forks are offered in the order of their rows, but are
/// made before the earlier ones have been joined.
pub(super) trait RowSink: Send + Sized + 'static {
    fn push(&mut self, frame: Frame) -> Result<()>;

    /// Returns a sink for some later rows.
    fn fork(&self) -> Self;

    /// Takes in the rows of `fork`. If that might not be the same as to push them, it changes
    /// nothing and returns false.
    fn join(&mut self, fork: Self) -> Result<bool>;
}

/// How the rows of a file are shared.
#[derive(Clone, Copy)]
pub(super) struct Sharing {
    pub cores: usize,
    /// A chunk ends when it has this many rows or this many bytes.
    pub chunk_rows: usize,
    pub chunk_bytes: usize,
}

#[derive(Default)]
struct Chunk {
    bytes: Vec<u8>,
    /// Where each row is in `bytes`, and the line on which it starts.
    rows: VecDeque<(Range<usize>, u64)>,
}

impl Chunk {
    fn frame(&self, (range, line): (Range<usize>, u64)) -> Frame<'_> {
        let bytes = &self.bytes[range];
        Frame { bytes, line }
    }
}

/// A thread that pushes the rows of each chunk to a fork. It ends when this is dropped.
struct Worker<S> {
    tasks: Sender<(Chunk, S)>,
    /// Each chunk comes back, with its fork unless a row failed.
    outcomes: Receiver<(Chunk, Option<S>)>,
}

impl<S: RowSink> Worker<S> {
    fn start() -> Result<Self> {
        let (tasks, inbox) = channel::<(Chunk, S)>();
        let (outbox, outcomes) = channel();
        thread::Builder::new().spawn(move || {
            for (chunk, mut fork) in inbox {
                let mut frames = chunk.rows.iter().map(|row| chunk.frame(row.clone()));
                let is_whole = frames.all(|frame| fork.push(frame).is_ok());
                if outbox.send((chunk, is_whole.then_some(fork))).is_err() {
                    break;
                }
            }
        })?;
        Ok(Self { tasks, outcomes })
    }
}

/// Gives the rows of a file to a sink.
pub(super) struct Feeder<'a, S> {
    pub frames: Frames<'a>,
    sharing: Sharing,
    /// A worker for each chunk that is out, in the order of the chunks.
    busy: VecDeque<Worker<S>>,
    idle: Vec<Worker<S>>,
    /// The chunk that came back last, with those of its rows that the sink has yet to take.
    returned: Chunk,
    /// How the reading ended, if it has. A failure waits here until the rows before it are taken.
    end: Option<Result<()>>,
}

impl<'a, S: RowSink> Feeder<'a, S> {
    pub fn new(frames: Frames<'a>, sharing: Sharing) -> Self {
        Self {
            frames,
            sharing,
            busy: VecDeque::new(),
            idle: Vec::new(),
            returned: Chunk::default(),
            end: None,
        }
    }

    /// Gives `sink` the next row or the next chunk. Returns false if there is none.
    pub fn feed(&mut self, sink: &mut S) -> Result<bool> {
        if self.sharing.cores <= 1 {
            let Some(frame) = self.frames.next_frame()? else {
                return Ok(false);
            };
            return sink.push(frame).map(|()| true);
        }
        if let Some(row) = self.returned.rows.pop_front() {
            return sink.push(self.returned.frame(row)).map(|()| true);
        }
        while self.end.is_none() && self.busy.len() < self.sharing.cores.min(MAX_WORKERS) {
            let chunk = self.read_chunk();
            // A small file needs no thread.
            if self.end.is_some() && self.busy.is_empty() {
                self.returned = chunk;
                return Ok(true);
            }
            let worker = self.idle.pop().map_or_else(Worker::start, Ok)?;
            let sent = worker.tasks.send((chunk, sink.fork()));
            sent.map_err(|_| worker_failed())?;
            self.busy.push_back(worker);
        }
        let Some(worker) = self.busy.pop_front() else {
            return self.end.replace(Ok(())).transpose().map(|_| false);
        };
        let (chunk, fork) = worker.outcomes.recv().map_err(|_| worker_failed())?;
        self.idle.push(worker);
        self.returned = chunk;
        if let Some(fork) = fork
            && sink.join(fork)?
        {
            self.returned.rows.clear();
        }
        Ok(true)
    }

    fn read_chunk(&mut self) -> Chunk {
        let mut chunk = std::mem::take(&mut self.returned);
        chunk.bytes.clear();
        while self.end.is_none()
            && chunk.rows.len() < self.sharing.chunk_rows
            && chunk.bytes.len() < self.sharing.chunk_bytes
        {
            match self.frames.next_frame() {
                Ok(Some(frame)) => {
                    let start = chunk.bytes.len();
                    chunk.bytes.extend_from_slice(frame.bytes);
                    chunk.rows.push_back((start..chunk.bytes.len(), frame.line));
                }
                end => self.end = Some(end.map(|_| ())),
            }
        }
        chunk
    }
}

fn worker_failed() -> DataFusionError {
    internal_datafusion_err!("a thread that reads JSON has panicked")
}
