//! Deduplication as a whole job: from files or a [`DataFrame`](datafusion::prelude::DataFrame) to
//! the kept rows, the dropped ones and a report. `sieve dedup` and the Python package are built on it.
//!
//! [`run`] goes from inputs to output files. [`search`] stops at an [`Outcome`], which can be
//! inspected, written, and taken to a higher threshold, all from one search.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> datafusion_sieve::job::Result<()> {
//! use datafusion_sieve::job::{self, Options, SessionOptions, Source};
//!
//! let ctx = SessionOptions::default().open().await?.ctx;
//! let docs = ctx.sql("VALUES ([1.0, 0.0]), ([9.0, 1.0]), ([0.0, 1.0])").await?;
//! let mut options = Options::default();
//! options.tau = Some(0.95);
//! let outcome = job::search(&ctx, Source::frame("docs", docs), options).await?;
//! assert_eq!(outcome.summary().kept, 2);
//! assert_eq!(outcome.at(0.999).await?.summary().kept, 3);
//! # Ok(())
//! # }
//! ```
//!
//! Dropping a future cancels its work. The futures and streams need a Tokio runtime.

mod append;
mod corpus;
mod decision;
mod destination;
mod duplicates;
mod error;
mod examples;
mod history;
mod input_rows;
mod location;
mod matches;
mod model_fit;
mod neighbours;
mod options;
mod outcome;
mod picture_summary;
#[cfg(feature = "embed")]
mod pictures;
mod plan;
mod prepare;
mod relations;
mod report;
mod resume;
mod row_texts;
mod searched;
mod session;
mod sources;
mod summary;
mod target_rows;
#[cfg(feature = "embed")]
mod text;
mod text_summary;
mod typical;
mod write;

use std::sync::Arc;
use std::time::Instant;

use datafusion::common::internal_datafusion_err;
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;
pub use sieve_corpus::{Run, UndoSummary};

use self::append::Appended;
use self::decision::Decision;
use self::destination::{Destinations, OutputKind};
use self::error::boxed;
pub use self::error::{Error, ErrorKind, Result, Spelling};
pub use self::examples::{Example, ShownRow};
pub use self::history::{history, undo};
pub use self::matches::{nearest, pairs};
pub use self::options::{Image, Options, Outputs, Source};
pub use self::outcome::Outcome;
pub use self::picture_summary::{PictureFailure, PictureSummary};
use self::plan::{Held, JobPlan};
use self::resume::Decided;
use self::resume::outputs::OutputCheckpoint;
use self::searched::OpenJob;
pub use self::session::{Session, SessionOptions, parse_size};
pub use self::summary::{AppendSummary, Summary};
pub use self::text_summary::TextSummary;
pub use self::typical::{outliers, representatives};

/// Finds the duplicates in `input`. Nothing is registered in `ctx`, so jobs may share it.
pub fn search(
    ctx: &SessionContext,
    input: Source,
    options: Options,
) -> BoxFuture<'static, Result<Outcome>> {
    let ctx = ctx.clone();
    boxed(options.spelling, async move {
        let started = Instant::now();
        let plan = plan(&ctx, input, options).await?;
        // An outcome gives its rows even after the input's files are gone.
        let mut decision = decide(plan, Held::Everything, started).await?;
        if let Some(appended) = append::commit(&decision).await? {
            decision.summary.appended = appended.update_index(&decision.searched.plan).await?;
            decision.summary.seconds = started.elapsed().as_secs_f64();
        }
        // The outcome may live long, and takes the checkpoint again whenever it is written.
        if let Some(resume) = &decision.searched.plan.resume {
            resume.checkpoint.release();
        }
        Ok(Outcome::new(decision))
    })
}

/// Finds the duplicates in `input`, and writes `outputs`. They are checked before the search starts,
/// and appear only when all are complete.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> datafusion_sieve::job::Result<()> {
/// # use datafusion_sieve::job::{self, Options, Outputs, Source};
/// # let ctx = job::SessionOptions::default().open().await?.ctx;
/// # let folder = tempfile::tempdir()?;
/// # let clean = format!("{}/clean/", folder.path().display());
/// let mut options = Options::default();
/// options.text = vec!["text".into()];
/// options.metric = Some("jaccard".into());
/// let mut outputs = Outputs::default();
/// outputs.kept = Some(clean);
/// let summary = job::run(&ctx, Source::path("data/articles"), options, outputs).await?;
/// assert_eq!(summary.rows, 14);
/// # Ok(())
/// # }
/// ```
pub fn run(
    ctx: &SessionContext,
    input: Source,
    options: Options,
    outputs: Outputs,
) -> BoxFuture<'static, Result<Summary>> {
    let ctx = ctx.clone();
    boxed(options.spelling, async move {
        let started = Instant::now();
        let is_files = !input.named_paths().is_empty();
        let (plan, mut destinations) = plan_with_outputs(&ctx, input, options, &outputs).await?;
        // A stand-in has taken the place of an empty day's files, so there are no shards to write.
        if is_files && plan.tables.input_files.is_none() {
            (destinations.kept).take_if(|kept| matches!(kept.contents, OutputKind::Shards));
        }
        write::check(&plan, &destinations).await?;
        if let Some(resume) = &plan.resume
            && !destinations.need_the_search()
            && (plan.append.is_none() || resume.commit.is_some())
            && let Some(Decided { summary, keep }) = Decided::load(&resume.checkpoint)?
        {
            log::info!("the checkpoint has the verdicts, so no row is compared again");
            write::write_rest(&plan, keep, destinations).await?;
            return finish(&plan, summary, Appended::earlier(&plan), started).await;
        }
        let decision = decide(plan, Held::WhatDecides, started).await?;
        let plan = &decision.searched.plan;
        if let Some(resume) = &plan.resume {
            Decided::save(&resume.checkpoint, &decision)?;
        }
        if plan.append.is_none() && !destinations.need_the_search() {
            return copy_shards(decision, destinations, started).await;
        }
        let appended = write::write(&decision, destinations, append::commit(&decision)).await?;
        finish(plan, decision.summary.clone(), appended, started).await
    })
}

/// Ends a run whose outputs need only know which rows are kept. The search is given up first, so that the shards are
/// written in its memory and not in more, and its scratch space is free for them too.
async fn copy_shards(
    decision: Decision,
    destinations: Destinations,
    started: Instant,
) -> Result<Summary> {
    drop(decision.verdicts);
    let searched = Arc::into_inner(decision.searched);
    let searched =
        searched.ok_or_else(|| internal_datafusion_err!("the search is still in use"))?;
    let (plan, freeing) = searched.into_plan();
    write::write_rest(&plan, decision.keep.values().clone(), destinations).await?;
    freeing.join_unwind().await.map_err(std::io::Error::other)?;
    finish(&plan, decision.summary, None, started).await
}

/// The outputs are checked first, since opening the input may read all of it. With a checkpoint they must wait, because only
/// once it is known to fit can an output that exists be known for this job's own.
async fn plan_with_outputs(
    ctx: &SessionContext,
    input: Source,
    options: Options,
    outputs: &Outputs,
) -> Result<(JobPlan, Destinations)> {
    let sources = std::iter::once(&input).chain(&options.against);
    let named: Vec<String> = sources.flat_map(Source::named_paths).cloned().collect();
    let Some(folder) = &options.checkpoint else {
        let destinations = Destinations::open(ctx, outputs, &named, None).await?;
        return Ok((plan(ctx, input, options).await?, destinations));
    };
    resume::check_outside(folder, outputs.paths())?;
    let plan = plan(ctx, input, options).await?;
    let checkpoint = plan.resume.as_ref().map(|resume| OutputCheckpoint {
        checkpoint: resume.checkpoint.clone(),
        tau: None,
    });
    let destinations = Destinations::open(ctx, outputs, &named, checkpoint.as_ref()).await?;
    Ok((plan, destinations))
}

/// What is left of a run once its outputs are published.
async fn finish(
    plan: &JobPlan,
    mut summary: Summary,
    appended: Option<Appended>,
    started: Instant,
) -> Result<Summary> {
    if let Some(appended) = appended {
        summary.appended = appended.update_index(plan).await?;
    }
    if let Some(resume) = &plan.resume {
        // An earlier run may have begun outputs that this one was not asked for.
        resume.checkpoint.remove_drafts();
        resume.checkpoint.release();
    }
    summary.seconds = started.elapsed().as_secs_f64();
    Ok(summary)
}

async fn plan(ctx: &SessionContext, input: Source, options: Options) -> Result<JobPlan> {
    let error = match JobPlan::new(ctx, input.clone(), options.clone()).await {
        Ok(plan) => return Ok(plan),
        Err(error) => error,
    };
    match corpus::stand_in_for_empty_day(ctx, &input, options).await {
        Ok(Some((input, options))) => JobPlan::new(ctx, input, options).await,
        _ => Err(error),
    }
}

async fn decide(plan: JobPlan, held: Held, started: Instant) -> Result<Decision> {
    append::check(&plan).await?;
    let job = OpenJob::new(plan, held).await?;
    let (mut searched, least_score) = match job.plan.spec.least_score() {
        Some(score) => (job.search(score).await?, score),
        None => {
            // A plan with no threshold has a target.
            let target = job.plan.options.target_rows.unwrap_or_default();
            target_rows::search_for(job, target).await?
        }
    };
    if searched.plan.has_corpus() {
        searched.look_again().await?;
    }
    let decision = Decision::new(searched.into(), least_score, started).await?;
    model_fit::warn_of_poor_fit(&decision).await?;
    Ok(decision)
}
