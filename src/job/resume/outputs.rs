//! Takes up an output where an earlier run left it.
//!
//! A local file or dataset is put aside in a lasting hidden folder once it is written, and its stamp is noted. It keeps
//! that stamp when it is renamed into place, so no moment of a kill leaves a doubt about how far it got. A store cannot
//! rename. There the place is claimed before anything appears in it, and the stamp is noted afterwards.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::prelude::SessionContext;
use sieve_checkpoint::{Checkpoint, OutputNotes, stamp};

use crate::job::destination::{Destination, Draft, OutputKind, staged_dataset, store_of};
use crate::job::error::Result;
use crate::job::location::Location;
use crate::job::options::Outputs;
use crate::writers::{folder_of, object_stamp, prefix_stamp, sync_name};

const STAMP: &str = "stamp";
const CLAIMED: &str = "claimed";

/// A checkpoint, as the outputs of one decision see it.
pub(in crate::job) struct OutputCheckpoint {
    pub checkpoint: Arc<Checkpoint>,
    /// The threshold, if it is not the one that the job's options lead to.
    pub tau: Option<f64>,
}

impl OutputCheckpoint {
    /// The notes about the output `name`. `role` tells the kept rows, the duplicates and the report apart.
    pub fn notes(&self, outputs: &Outputs, role: &str, name: &str) -> Result<OutputNotes> {
        let place = match Location::parse(name.trim_end_matches('/'))? {
            Location::Local(path) => std::path::absolute(path)?.display().to_string(),
            Location::Remote { url, .. } => url.to_string(),
        };
        let form = (outputs.mark, outputs.locate, outputs.escape_formulas);
        let description = format!("{role} {:?} {form:?} {place}", self.tau);
        Ok(OutputNotes::new(&self.checkpoint, &description))
    }
}

/// Whether what is at `location` is the whole output, as an earlier run published it.
pub(in crate::job) async fn is_published(
    ctx: &SessionContext,
    notes: &OutputNotes,
    location: &Location,
    contents: OutputKind,
) -> Result<bool> {
    let Some(noted) = notes.noted::<String>(STAMP) else {
        return Ok(false);
    };
    Ok(stamp_at(ctx, location, contents).await? == Some(noted))
}

/// Whether an earlier run may have left a part of the output in its place, which is then this run's to replace.
pub(in crate::job) fn is_claimed(notes: &OutputNotes) -> bool {
    notes.noted(CLAIMED) == Some(true)
}

/// The local file or new dataset that an earlier run put aside for `output`. What it left unfinished is removed.
pub(in crate::job) fn earlier_draft(
    notes: &OutputNotes,
    output: &Path,
    contents: OutputKind,
) -> Result<Option<Draft>> {
    let staged = aside(notes, output, contents)?;
    if (notes.noted::<String>(STAMP)).is_some_and(|noted| stamp(&staged) == Some(noted)) {
        return Ok(Some(Draft::Aside(staged)));
    }
    notes.remove_draft();
    Ok(None)
}

fn aside(notes: &OutputNotes, output: &Path, contents: OutputKind) -> Result<PathBuf> {
    let folder = notes.draft_folder(folder_of(output))?;
    Ok(match contents {
        OutputKind::Lance => staged_dataset(&folder),
        _ => folder.join("staged"),
    })
}

async fn stamp_at(
    ctx: &SessionContext,
    location: &Location,
    contents: OutputKind,
) -> Result<Option<String>> {
    let (url, key) = match location {
        Location::Local(path) => return Ok(stamp(path)),
        Location::Remote { url, key } => (url, key),
    };
    let store = store_of(ctx, url)?;
    Ok(match contents {
        OutputKind::Lance | OutputKind::Shards => prefix_stamp(&*store, key).await,
        OutputKind::File(_) | OutputKind::Report => object_stamp(&*store, key).await,
    })
}

/// Without a checkpoint, these do nothing.
impl Destination {
    /// Whether an earlier run has left nothing to write.
    pub fn is_written(&self) -> bool {
        matches!(self.draft, Draft::Aside(_) | Draft::Published)
    }

    /// Call this before anything of the output can appear in a store, and only once its place is known to be free.
    pub fn claim(&self) -> Result<()> {
        if let (Some(notes), Location::Remote { .. }) = (&self.notes, &self.location) {
            notes.note(CLAIMED, &true)?;
        }
        Ok(())
    }

    /// Call this once the output is written. A local one then outlives a kill.
    pub fn put_aside(&mut self) -> Result<()> {
        let (Some(notes), Location::Local(output)) = (&self.notes, &self.location) else {
            return Ok(());
        };
        let staged = match &self.draft {
            Draft::File(_) | Draft::NewDataset(_) => aside(notes, output, self.contents)?,
            Draft::Folder(folder) => return Ok(notes.note(STAMP, &folder.staged_stamp())?),
            _ => return Ok(()),
        };
        if let Draft::File(file) = std::mem::replace(&mut self.draft, Draft::Aside(staged.clone()))
        {
            file.publish(&staged, true)?;
        }
        Ok(notes.note(STAMP, &stamp(&staged))?)
    }
}

/// Gives what was put aside at `staged` the name `output`.
pub(in crate::job) fn publish_aside(staged: &Path, output: &Path, replace: bool) -> Result<()> {
    // Unlike a rename, a link replaces nothing. A folder cannot be linked, and nor can a file on some disks.
    let linked = (!replace).then(|| std::fs::hard_link(staged, output));
    match linked {
        Some(Ok(())) => {}
        Some(Err(error)) if error.kind() == std::io::ErrorKind::AlreadyExists => {
            return Err(error.into());
        }
        _ => std::fs::rename(staged, output)?,
    }
    sync_name(output);
    Ok(())
}

/// Notes that the output is in its place.
pub(in crate::job) async fn note_published(
    ctx: &SessionContext,
    notes: &OutputNotes,
    location: &Location,
    contents: OutputKind,
) -> Result<()> {
    notes.remove_draft();
    // A store that denies reading gives no stamp. The claim then stays, and a later run writes the output again.
    if let Some(stamp) = stamp_at(ctx, location, contents).await? {
        notes.note(STAMP, &stamp)?;
        notes.note(CLAIMED, &false)?;
    }
    Ok(())
}
