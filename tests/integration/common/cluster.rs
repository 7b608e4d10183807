//! A scheduler and executors, as processes on loopback.

use std::fs::File;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use datafusion::prelude::SessionContext;

use super::{Folder, lines, session, succeed};

pub struct Cluster {
    pub url: String,
    /// The scheduler, and then the executors.
    processes: Vec<Child>,
    /// Their folder, which is not the client's.
    home: Folder,
}

#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !done() {
        assert!(
            started.elapsed() < Duration::from_secs(120),
            "still waiting until {what}"
        );
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Cluster {
    pub fn start(executors: usize) -> Self {
        Self::start_with(executors, Folder::command)
    }

    pub fn start_with(executors: usize, command: impl Fn(&Folder, &[&str]) -> Command) -> Self {
        let mut cluster = Self {
            url: String::new(),
            processes: Vec::new(),
            home: Folder::new(),
        };
        cluster.spawn(
            command(&cluster.home, &["scheduler", "--port", "0"]),
            "listening",
        );
        cluster.url = cluster
            .log(0)
            .split_whitespace()
            .find(|word| word.starts_with("df://"))
            .unwrap()
            .to_owned();
        for _ in 0..executors {
            cluster.add_executor_with(&command);
        }
        cluster
    }

    /// Returns its number.
    pub fn add_executor(&mut self) -> usize {
        self.add_executor_with(Folder::command);
        self.processes.len() - 1
    }

    fn add_executor_with(&mut self, command: impl Fn(&Folder, &[&str]) -> Command) {
        let flags = [
            "--threads",
            "1",
            "--work-dir",
            ".",
            "--scheduler",
            &self.url,
        ];
        let command = command(&self.home, &[&["executor"], &flags[..]].concat());
        self.spawn(command, "registration succeed");
    }

    fn spawn(&mut self, mut command: Command, ready: &str) {
        let number = self.processes.len();
        let log = File::create(self.home.path(&format!("{number}.log"))).unwrap();
        command.env(
            "SIEVE_LOG",
            "warn,datafusion_sieve=info,ballista_executor::executor_server=info",
        );
        self.processes.push(command.stderr(log).spawn().unwrap());
        wait_until(ready, || self.log(number).contains(ready));
    }

    /// Executors count from 1.
    pub fn log(&self, process: usize) -> String {
        std::fs::read_to_string(self.home.path(&format!("{process}.log"))).unwrap()
    }

    pub fn kill(&mut self, process: usize) {
        self.processes[process].kill().unwrap();
    }

    /// Sends the signal of this name, such as `TERM`.
    pub fn signal(&self, process: usize, name: &str) {
        let kill = format!("kill -{name} {}", self.processes[process].id());
        succeed(Command::new("sh").args(["-c", &kill]));
    }

    /// The files of jobs' results, on all executors.
    pub fn result_files(&self) -> usize {
        glob::glob(&self.home.path("*/shuffles/*")).unwrap().count()
    }

    pub async fn session(&self) -> SessionContext {
        let ctx = session();
        datafusion_sieve::cluster::connect(&ctx, &self.url)
            .await
            .unwrap();
        lines(&ctx, "SET sieve.tasks = 4").await;
        ctx
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for process in &mut self.processes {
            process.kill().ok();
            process.wait().ok();
        }
    }
}
