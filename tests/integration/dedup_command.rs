//! `sieve dedup`.

use serde_json::Value;

use crate::common::*;
use crate::formats::npy_of;

const DOCS: &str = "id,\"it's \"\"text\"\"\",quality,keep,v
5,<script>alert(1)</script>,1,x,\"[1.0, 0.0]\"
3,first & kept,2,x,\"[1.0, 0.01]\"
4,other,3,y,\"[0.0, 1.0]\"
1,no vector,4,y,
";

const IN_ORDER: &str = "SET datafusion.execution.target_partitions = 1";

fn summary(folder: &Folder, arguments: &[&str]) -> Value {
    serde_json::from_str(&folder.sieve(&[&["dedup", "--json"], arguments].concat())).unwrap()
}

#[test]
fn writes_the_kept_rows_in_order_in_every_format() {
    let (folder, rows) = (Folder::new(), rows(1, 3000, 8));
    write_parquet(folder.path("in.parquet"), &batch(&rows, 0));
    let expected =
        folder.select("SELECT id FROM deduplicate('in.parquet', v, 0.95) WHERE keep ORDER BY id");
    for out in [
        "out.parquet",
        "out.lance",
        "out.arrow",
        "out.jsonl",
        "out.csv",
    ] {
        let summary = summary(&folder, &["in.parquet", "--tau", "0.95", "-o", out]);
        assert_eq!(
            (&summary["rows"], &summary["kept"]),
            (&3000.into(), &expected.lines().count().into())
        );
        assert_eq!(
            summary["unusable"],
            rows.iter().filter(|row| cosine(row, row).is_none()).count()
        );
        assert_eq!(
            folder.select(&format!(
                "{IN_ORDER}; SELECT id FROM deduplicate('{out}', v, 0.95) WHERE keep"
            )),
            expected,
            "{out}"
        );
    }
    assert_eq!(
        folder.select("DESCRIBE 'out.parquet'"),
        folder.select("DESCRIBE 'in.parquet'")
    );
    assert_eq!(
        folder.names(),
        [
            "in.parquet",
            "out.arrow",
            "out.csv",
            "out.jsonl",
            "out.lance",
            "out.parquet"
        ]
    );
}

#[test]
fn options_reach_the_sql_and_users_text_stays_text() {
    let folder = Folder::new();
    folder.write("o'docs.csv", DOCS);
    folder.write(
        "seen.jsonl",
        "{\"id\": 9, \"keep\": \"y\", \"e\": [0.0, 2.0]}",
    );
    let printed = folder.sieve(&[
        "dedup",
        "o'docs.csv",
        "--tau",
        "0.9",
        "--duplicates",
        "d.csv",
        "--report",
        "r.html",
    ]);
    for line in [
        "rows read      4",
        "kept           3",
        "dropped        1",
        "unusable       1",
        "largest group  2",
    ] {
        assert_contains(&printed, line);
    }
    assert_eq!(
        folder.select("SELECT id, duplicate_of, group_size FROM 'd.csv'"),
        "5,3,2"
    );
    let page = std::fs::read_to_string(folder.path("r.html")).unwrap();
    let page = page.replace("<mark>", "").replace("</mark>", "");
    assert!(
        page.contains("&lt;script&gt;alert(1)")
            && page.contains("first &amp; kept")
            && !page.contains("<script")
    );

    let options = [
        "--order-by",
        "quality",
        "--within",
        "keep",
        "--against",
        "seen.jsonl",
        "--rule",
        "earlier",
        "--column",
        "v",
        "--window",
        "exact",
    ];
    summary(
        &folder,
        &[
            &[
                "o'docs.csv",
                "--tau",
                "0.9",
                "--duplicates",
                "d.csv",
                "--report",
                "r.html",
                "--force",
            ],
            &options[..],
        ]
        .concat(),
    );
    assert_eq!(
        folder.select("SELECT id, duplicate_of FROM 'd.csv'"),
        "3,5\n4,9"
    );
    summary(
        &folder,
        &["o'docs.csv", "--tau", "1", "--report", "none.html"],
    );
    folder.sieve_fails(
        &["dedup", "o'docs.csv", "--tau", "0.9", "--id", "id'); DROP"],
        "has no column 'id'); DROP'",
    );
}

#[test]
fn rows_of_npy_files_are_named_by_file_and_row() {
    let folder = Folder::new();
    folder.write("2.npy", npy_of(&[[1.0, 0.0], [0.0, 1.0]]));
    folder.write("10.npy", npy_of(&[[0.0, 2.0]]));
    for inputs in [&["*.npy"][..], &["10.npy", "2.npy"]] {
        summary(
            &folder,
            &[
                inputs,
                &[
                    "--tau",
                    "0.9",
                    "--force",
                    "-o",
                    ".out.npy",
                    "--duplicates",
                    "d.csv",
                ],
            ]
            .concat(),
        );
        assert_eq!(
            folder.select("SELECT file, \"row\", duplicate_of_file, duplicate_of_row FROM 'd.csv'"),
            "10.npy,0,2.npy,1"
        );
        assert_eq!(
            folder.select("SELECT array_to_string(embedding, ' ') FROM '.out.npy'"),
            "1 0\n0 1"
        );
    }
}

#[test]
fn nothing_is_overwritten_or_left_behind() {
    let folder = Folder::new();
    let input = folder.write("data/docs.csv", DOCS);
    std::os::unix::fs::symlink(&input, folder.path("link.csv")).unwrap();
    for (from, to) in [
        ("data/docs.csv", "./data/../data/docs.csv"),
        ("data", "data/docs.csv"),
        ("data/*.csv", "link.csv"),
    ] {
        folder.sieve_fails(
            &["dedup", from, "--tau", "0.9", "--force", "-o", to],
            "would overwrite the input",
        );
    }
    let out = folder.write("out.csv", "mine");
    folder.sieve_fails(
        &["dedup", "data", "--tau", "0.9", "-o", "out.csv"],
        "pass --force",
    );
    folder.write(
        "data/more.csv",
        DOCS.replace("[0.0, 1.0]", "[0.0, 1.0, 2.0]"),
    );
    for out in ["out.csv", "new.parquet", "new.lance"] {
        folder.sieve_fails(
            &["dedup", "data", "--tau", "0.9", "--force", "-o", out],
            "vector lengths differ",
        );
    }
    assert_eq!(
        (
            std::fs::read_to_string(out).unwrap(),
            std::fs::read_to_string(input).unwrap()
        ),
        ("mine".into(), DOCS.into())
    );
    assert_eq!(folder.names(), ["data", "link.csv", "out.csv"]);
}

#[test]
fn target_rows_finds_a_threshold() {
    let folder = Folder::new();
    write_parquet(folder.path("in.parquet"), &batch(&rows(2, 1500, 8), 0));
    for target in [1200_u64, 300] {
        let found = summary(
            &folder,
            &["in.parquet", "--target-rows", &target.to_string()],
        );
        assert!(
            found["kept"].as_u64().unwrap().abs_diff(target) * 50 <= target,
            "{found}"
        );
        assert_eq!(
            summary(&folder, &["in.parquet", "--tau", &found["tau"].to_string()])["kept"],
            found["kept"]
        );
    }
}
