//! Surveys all the files of a table, and first settles whether a folder's tars are among them.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionState;
use futures::{FutureExt, StreamExt, stream};

use super::surveyors::{SurveyRequest, surveyed_elsewhere};
use super::{Surveyed, Unreadable};
use crate::formats::find::{Candidate, LeftOut, ReadOptions};
use crate::formats::format::{InputFormat, extension};
use crate::formats::storage::Storage;

/// Where a folder or a glob has both tars and other data, keeps one of the two. A tar beside a table is often a backup,
/// and img2dataset puts a table beside each of its tars.
pub(in crate::formats) async fn tars_or_tables(
    state: &SessionState,
    candidates: Vec<Candidate>,
    options: &ReadOptions,
    left_out: &mut LeftOut,
) -> Result<Vec<Candidate>> {
    let is_tar = |file: &Candidate| file.format == InputFormat::Tar;
    let bytes = |files: &[Candidate]| -> u64 {
        let holders = files.iter().filter(|file| file.format.may_hold_pictures());
        holders.map(|file| file.found.file.size()).sum()
    };
    let arguments = |of_tars: bool| -> BTreeSet<usize> {
        let files = candidates.iter().filter(|file| is_tar(file) == of_tars);
        files.map(|file| file.found.argument).collect()
    };
    let mixed = &arguments(true) & &arguments(false);
    let mut kept = candidates;
    for argument in mixed {
        let own = kept.iter().filter(|file| file.found.argument == argument);
        let (tars, others): (Vec<_>, Vec<_>) = own.cloned().partition(is_tar);
        let are_tars_read = if options.pictures {
            bytes(&tars) >= bytes(&others)
        } else {
            are_only_notes(state, &others).await?
        };
        let (unread, reason) = if are_tars_read {
            (others, "beside the tars of a WebDataset")
        } else {
            (tars, "a tar beside other data")
        };
        for file in unread {
            left_out.add(&file.found.file, reason);
        }
        kept.retain(|file| file.found.argument != argument || is_tar(file) == are_tars_read);
    }
    Ok(kept)
}

/// Returns whether each of `files` is one JSON object, such as the `sizes.json` of a WebDataset.
async fn are_only_notes(state: &SessionState, files: &[Candidate]) -> Result<bool> {
    if !(files.iter()).all(|file| extension(&file.found.file.name) == "json") {
        return Ok(false);
    }
    let (surveyed, _) = survey_all(state, files.to_vec()).await?;
    Ok(surveyed.iter().all(Surveyed::is_one_object))
}

/// Surveys the files, several at a time. One that cannot be parsed may turn out to be only a side
/// file. One that cannot be read at all is an error, since nothing is known of what it holds.
pub(in crate::formats) async fn survey_all(
    state: &SessionState,
    candidates: Vec<Candidate>,
) -> Result<(Vec<Surveyed>, Vec<Unreadable>)> {
    // Text and tars are read whole, which takes a core. Other formats mostly wait for a header.
    let is_read_whole = |file: &Candidate| file.format.is_text() || file.format == InputFormat::Tar;
    let at_once = if candidates.iter().any(is_read_whole) {
        state.config().target_partitions()
    } else {
        state.config_options().execution.meta_fetch_concurrency
    };
    let size = |candidate: &Candidate| candidate.found.file.size() as f64;
    let all_bytes: f64 = candidates.iter().map(size).sum();
    let request = |candidate: &Candidate| {
        // Many files keep the cores busy by themselves, so each gets only its share of them.
        let share = size(candidate) / all_bytes.max(1.0);
        let cores = (share * state.config().target_partitions() as f64).round() as usize;
        SurveyRequest::new(&candidate.found.file, candidate.format, cores)
    };
    let requests = Vec::from_iter(candidates.iter().map(request));
    let made = surveyed_elsewhere(state, &requests).await;
    let files = candidates.into_iter().zip(requests).zip(made);
    let mut surveys = Vec::new();
    for (position, ((candidate, request), made)) in files.enumerate() {
        let survey = move |storage: &Storage| {
            let whole = match made {
                Some(made) => Ok(Some(made)),
                None => request.map(|own| own.read(storage)).transpose(),
            };
            let outcome =
                whole.and_then(|whole| Surveyed::new(storage, candidate.clone(), position, whole));
            Ok(outcome.map_err(|error| Box::new(Unreadable { candidate, error })))
        };
        surveys.push(Storage::run(Arc::clone(state.runtime_env()), survey).boxed());
    }
    let mut surveyed = Vec::new();
    let mut unreadable = Vec::new();
    let mut outcomes = stream::iter(surveys).buffered(at_once.max(1));
    while let Some(outcome) = outcomes.next().await {
        match outcome? {
            Ok(file) => surveyed.push(file),
            Err(file) => unreadable.push(*file),
        }
    }
    Ok((surveyed, unreadable))
}
