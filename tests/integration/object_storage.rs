//! S3, against moto's server on loopback. Every client gets explicit credentials, a region and that
//! endpoint, so none looks for them anywhere else.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use crate::common::*;

const SECRET: &str = "s3cr3t-do-not-print";

struct Server {
    process: Child,
    endpoint: String,
    log: String,
}

impl Server {
    /// With an empty bucket called `data`.
    fn start(folder: &Folder) -> Self {
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let log = folder.path("moto.log");
        let output = std::fs::File::create(&log).unwrap();
        let mut command = Command::new("moto_server");
        command.args(["-H", "127.0.0.1", "-p", &address.port().to_string()]);
        command
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .stdout(output.try_clone().unwrap())
            .stderr(output);
        let process = command
            .spawn()
            .expect("moto_server is not on the PATH; run `make test`");
        let (server, started) = (
            Self {
                process,
                endpoint: format!("http://{address}"),
                log,
            },
            Instant::now(),
        );
        let mut connection = loop {
            match TcpStream::connect(address) {
                Ok(connection) => break connection,
                Err(error) => assert!(started.elapsed() < Duration::from_secs(120), "{error}"),
            }
            std::thread::sleep(Duration::from_millis(200));
        };
        write!(
            connection,
            "PUT /data HTTP/1.0\r\nHost: {address}\r\nContent-Length: 0\r\n\r\n"
        )
        .unwrap();
        assert_contains(&std::io::read_to_string(connection).unwrap(), "200 OK");
        server
    }

    fn requests(&self) -> usize {
        std::fs::read_to_string(&self.log)
            .unwrap()
            .matches(" /data")
            .count()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

/// `sieve`, with the credentials in its environment.
fn with_environment(folder: &Folder, endpoint: &str, arguments: &[&str]) -> Command {
    let mut command = folder.command(arguments);
    command.env_clear().envs([
        ("AWS_ACCESS_KEY_ID", "test"),
        ("AWS_SECRET_ACCESS_KEY", SECRET),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ENDPOINT", endpoint),
        ("AWS_ALLOW_HTTP", "true"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ]);
    command
}

fn options(endpoint: &str) -> String {
    format!(
        "OPTIONS ('aws.access_key_id' 'test', 'aws.secret_access_key' '{SECRET}', 'aws.region' 'us-east-1',
                  'aws.endpoint' '{endpoint}', 'aws.allow_http' 'true')"
    )
}

#[test]
fn lance_and_parquet_are_read_and_written_with_one_set_of_credentials() {
    let (folder, rows) = (Folder::new(), rows(1, 4000, 64));
    write_parquet(folder.path("in.parquet"), &batch(&rows, 0));
    let server = Server::start(&folder);
    let run =
        |arguments: &[&str]| succeed(&mut with_environment(&folder, &server.endpoint, arguments));
    run(&[
        "-c",
        "COPY (SELECT * FROM 'in.parquet') TO 's3://data/parts/1.parquet';
                 COPY (SELECT * FROM 's3://data/parts/*.parquet') TO 's3://data/t.lance';
                 CREATE INDEX ON 's3://data/t.lance' (v) WITH (partitions = 20)",
    ]);
    let matches = brute_force(&rows, None, 0.9, 10).len();
    let count = |table: &str| {
        format!("SELECT count(match_id) AS n FROM vector_search({table}, v, 0.9, 10, 'full')")
    };
    for table in ["'s3://data/t.lance'", "'s3://data/parts/'"] {
        let before = server.requests();
        assert_eq!(
            run(&["--format", "csv", "-c", &count(table)]),
            format!("n\n{matches}\n")
        );
        let requests = server.requests() - before;
        assert!(
            requests > 0 && requests * 10 < matches,
            "{requests} requests for {matches} matches"
        );
    }
    run(&[
        "dedup",
        "s3://data/t.lance",
        "--tau",
        "0.9",
        "-o",
        "s3://data/clean.parquet",
    ]);
    let kept = folder.select("SELECT count(*) FROM deduplicate('in.parquet', v, 0.9) WHERE keep");
    assert_contains(
        &run(&["-c", "SELECT count(*) FROM 's3://data/clean.parquet'"]),
        &kept,
    );
    let again = [
        "dedup",
        "in.parquet",
        "--tau",
        "0.9",
        "-o",
        "s3://data/clean.parquet",
    ];
    assert_contains(
        &fail(&mut with_environment(&folder, &server.endpoint, &again)),
        "already exists",
    );

    // Options given in SQL serve the bucket's other tables too, and never show.
    let options = options(&server.endpoint);
    let script = format!(
        "CREATE EXTERNAL TABLE p STORED AS PARQUET LOCATION 's3://data/clean.parquet' {options};
         CREATE EXTERNAL TABLE t STORED AS LANCE LOCATION 's3://data/t.lance';
         INSERT INTO t SELECT * FROM p LIMIT 7; SELECT count(*) FROM t;
         EXPLAIN VERBOSE COPY p TO 's3://data/copy.lance' {options};
         EXPLAIN ANALYZE {}; SHOW CREATE TABLE p; SHOW ALL;
         SELECT * FROM 's3://data/absent.lance'",
        count("t")
    );
    let mut command = folder.command(&["-c", &script]);
    let output = command
        .env_clear()
        .env("AWS_EC2_METADATA_DISABLED", "true")
        .output()
        .unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    for expected in ["| 4007 ", "Lance IVF_RQ7", "absent.lance' not found"] {
        assert_contains(&printed, expected);
    }
    assert!(!printed.contains(SECRET));
}

#[test]
fn shards_in_a_bucket_come_back_as_shards() {
    let folder = Folder::new();
    let server = Server::start(&folder);
    let run =
        |arguments: &[&str]| succeed(&mut with_environment(&folder, &server.endpoint, arguments));
    run(&[
        "-c",
        "COPY (VALUES (1, [1.0, 0.0]), (2, [2.0, 0.0])) TO 's3://data/in/day=1/a b.jsonl.gz';
         COPY (VALUES (3, [3.0, 0.0])) TO 's3://data/in/day=2/b.jsonl';
         COPY (VALUES (4, [0.0, 1.0])) TO 's3://data/in/day=3/c.jsonl.zst'",
    ]);
    let dedup = |input, output| ["dedup", input, "--tau", "0.9", "--force", "-o", output];
    let kept = || {
        let query = "SELECT column1, day FROM 's3://data/clean/' ORDER BY 1";
        run(&["--format", "csv", "-c", query])
    };
    run(&dedup("s3://data/in/", "s3://data/clean/"));
    assert_eq!(kept(), "column1,day\n1,1\n4,3\n");
    run(&dedup("s3://data/clean/", "local/"));
    for name in ["day=1/a b.jsonl.gz", "day=2/b.jsonl", "day=3/c.jsonl.zst"] {
        assert!(std::fs::exists(folder.path(&format!("local/{name}"))).unwrap());
    }
    run(&dedup("s3://data/in/day=[23]/*", "s3://data/clean/"));
    assert_eq!(kept(), "column1,day\n3,2\n4,3\n");
    let inside = dedup("s3://data/in/", "s3://data/in/clean/");
    assert_contains(
        &fail(&mut with_environment(&folder, &server.endpoint, &inside)),
        "inside the input",
    );
}

#[test]
fn a_corpus_in_a_bucket_is_appended_to_and_searched_by_its_codes() {
    let (folder, rows) = (Folder::new(), rows(2, 4020, 64));
    write_parquet(folder.path("a.parquet"), &batch(&rows[..4000], 0));
    write_parquet(folder.path("b.parquet"), &batch(&rows[4000..], 4000));
    let server = Server::start(&folder);
    let run =
        |arguments: &[&str]| succeed(&mut with_environment(&folder, &server.endpoint, arguments));
    let append = |input: &str| {
        let corpus = "s3://data/corpus.lance";
        let summary = run(&[
            "dedup",
            input,
            "--tau",
            "0.9",
            "--against",
            corpus,
            "--append",
            "--json",
        ]);
        serde_json::from_str::<serde_json::Value>(&summary).unwrap()["appended"].clone()
    };
    assert_eq!(append("a.parquet")["created"], true);
    run(&[
        "-c",
        "CREATE INDEX ON 's3://data/corpus.lance' (v) WITH (partitions = 20)",
    ]);
    assert_eq!(append("b.parquet")["index"], "extended");
    assert_eq!(append("b.parquet")["rows"], 0);
    let found = |way: &str| {
        let sql = format!(
            "SET sieve.read_from = '{way}'; SELECT query_id, match_id, similarity
             FROM vector_search('s3://data/corpus.lance', (SELECT * FROM 'b.parquet'), 0.9) ORDER BY 1, 2"
        );
        run(&["--format", "csv", "-c", &sql])
    };
    let by_codes = found("index");
    assert!(by_codes.lines().count() > 18 && by_codes == found("table"));
}

#[test]
fn text_files_keep_their_columns_and_their_quoted_line_breaks() {
    let folder = Folder::new();
    let server = Server::start(&folder);
    for (name, delimiter) in [("t.csv", ','), ("t.tsv", '\t')] {
        let sql = format!(
            "COPY (SELECT value AS id, repeat('7{delimiter}a\n', 50) AS text FROM range(11)) TO 's3://data/{name}'
             STORED AS CSV OPTIONS ('format.delimiter' '{delimiter}');
             SET datafusion.optimizer.repartition_file_min_size = 1;
             SELECT count(*), sum(id), min(length(text)) FROM 's3://data/{name}'"
        );
        let arguments = ["--threads", "3", "--format", "csv", "-c", &sql];
        let output = succeed(&mut with_environment(&folder, &server.endpoint, &arguments));
        assert!(output.ends_with("\n11,55,200\n"), "{output}");
    }
}

#[test]
fn a_store_that_refuses_or_stalls_is_an_error() {
    for stalls in [false, true] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let mut waiting = Vec::new();
            for mut connection in listener.incoming().take(1000).flatten() {
                if !stalls && connection.read(&mut [0; 8192]).is_ok() {
                    write!(
                        connection,
                        "HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
                    )
                    .ok();
                }
                waiting.push(connection);
            }
        });
        for table in ["t.parquet", "t.lance"] {
            let sql = format!("SELECT * FROM vector_search('s3://data/{table}', v, 0.9)");
            let folder = Folder::new();
            let mut command = with_environment(&folder, &endpoint, &["-c", &sql]);
            let message = fail(command.envs([
                ("AWS_TIMEOUT", "100ms"),
                ("OBJECT_STORE_CLIENT_MAX_RETRIES", "1"),
            ]));
            assert!(
                message.contains(table) && !message.contains(SECRET),
                "{message}"
            );
        }
    }
}

#[cfg(feature = "ballista")]
#[test]
fn executors_read_with_their_own_credentials_and_plans_carry_none() {
    let (folder, rows) = (Folder::new(), rows(2, 2000, 16));
    write_parquet(folder.path("in.parquet"), &batch(&rows, 0));
    let server = Server::start(&folder);
    let cluster = Cluster::start_with(1, |home, arguments| {
        with_environment(home, &server.endpoint, arguments)
    });
    // The client goes through a relay that keeps what it sends to the scheduler.
    let (relay, scheduler) = (
        TcpListener::bind("127.0.0.1:0").unwrap(),
        cluster.url.replace("df://", ""),
    );
    let url = relay.local_addr().unwrap().to_string();
    let sent = std::thread::spawn(move || {
        let (mut client, mut upstream) = (
            relay.accept().unwrap().0,
            TcpStream::connect(scheduler).unwrap(),
        );
        let mut answers = (upstream.try_clone().unwrap(), client.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut answers.0, &mut answers.1));
        let (mut sent, mut buffer) = (Vec::<u8>::new(), [0; 4096]);
        while let Ok(count @ 1..) = client.read(&mut buffer) {
            sent.extend(&buffer[..count]);
            upstream.write_all(&buffer[..count]).unwrap();
        }
        sent
    });
    let options = options(&server.endpoint);
    let sql = format!(
        "COPY (SELECT * FROM 'in.parquet') TO 's3://data/t.lance' {options};
         COPY (SELECT * FROM 'in.parquet') TO 's3://data/q.parquet' {options};
         SELECT count(*) AS n FROM vector_search('s3://data/t.lance', (SELECT * FROM 's3://data/q.parquet'), 0.9)"
    );
    let output = succeed(&mut with_environment(
        &folder,
        &server.endpoint,
        &["--cluster", &url, "--format", "csv", "-c", &sql],
    ));
    assert_contains(
        &output,
        &format!("n\n{}\n", brute_force(&rows, Some(&rows), 0.9, 10).len()),
    );
    let sent = sent.join().unwrap();
    let holds = |part: &[u8]| sent.windows(part.len()).any(|window| window == part);
    let vector: Vec<u8> = rows[0]
        .iter()
        .flatten()
        .flat_map(|value| value.to_le_bytes())
        .collect();
    assert!(holds(b"s3://data/t.lance") && !holds(SECRET.as_bytes()) && !holds(&vector[..8]));
}

#[test]
fn requests_are_profiled_on_demand_and_rows_are_deleted_in_a_bucket() {
    let folder = Folder::new();
    let server = Server::start(&folder);
    let command = |arguments: &[&str]| with_environment(&folder, &server.endpoint, arguments);
    let copy = "COPY (SELECT value AS n FROM range(9)) TO 's3://data/t.parquet';
                COPY (SELECT * FROM 's3://data/t.parquet') TO 's3://data/t.lance'";
    let output = command(&["--object-store-profiling", "summary", "-c", copy])
        .output()
        .unwrap();
    let report = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.success() && !report.contains(SECRET),
        "{report}"
    );
    for part in ["Object Store Profiling", "Get"] {
        assert_contains(&report, part);
    }
    let delete =
        "DELETE FROM 's3://data/t.lance' WHERE n < 4; SELECT min(n) AS n FROM 's3://data/t.lance'";
    assert_eq!(
        succeed(&mut command(&["--format", "csv", "-c", delete])),
        "count\n4\nn\n4\n"
    );
}
