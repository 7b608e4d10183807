//! Inputs as people have them.

use std::sync::Arc;

use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::common::*;

const CLEAN: &str = "id,text,v\n007,\"café, noir\",\"[1.0, 0.5]\"\n8,tea,\"[2.0, 1.0]\"\n9,,\n";
const ROWS: &str = "007 café, noir [1.0, 0.5] true\n8 tea [2.0, 1.0] false\n9 NULL NULL true";

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

pub fn npy(descr: &str, column_major: bool, shape: &str, data: &[u8]) -> Vec<u8> {
    let order = if column_major { "True" } else { "False" };
    let header =
        format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': ({shape}), }}\n");
    [
        b"\x93NUMPY\x01\x00",
        &(header.len() as u16).to_le_bytes()[..],
        header.as_bytes(),
        data,
    ]
    .concat()
}

pub fn npy_of(rows: &[[f32; 2]]) -> Vec<u8> {
    let data: Vec<u8> = rows
        .iter()
        .flatten()
        .flat_map(|v| v.to_le_bytes())
        .collect();
    npy("<f4", false, &format!("{}, 2", rows.len()), &data)
}

#[tokio::test(flavor = "multi_thread")]
async fn untidy_text_files_read_as_the_clean_one() {
    let json = "{\"id\": \"007\", \"text\": \"café, noir\", \"v\": [1, 0.5]}\n{\"id\": 8, \"text\": \"tea\", \"v\": [2, 1]}\n{\"id\": 9}\n";
    let variants: Vec<(&str, Vec<u8>)> = vec![
        ("clean.csv", CLEAN.into()),
        ("bom.csv", format!("\u{feff}{CLEAN}").into()),
        ("crlf.csv", CLEAN.replace('\n', "\r\n").into()),
        (
            "utf16.csv",
            utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        ),
        ("utf16be.csv", utf16(CLEAN, u16::to_be_bytes)),
        (
            "blank.csv",
            format!("\n{}", CLEAN.replace('\n', "\n\n,,\n")).into(),
        ),
        ("title.csv", format!("Drinks, 2024\n\n{CLEAN}").into()),
        ("padded_title.csv", format!("Drinks,,\n{CLEAN}").into()),
        (
            "numpy.csv",
            CLEAN
                .replace("1.0, 0.5", " 1.\n 0.5")
                .replace("2.0, 1.0", "2. 1.")
                .into(),
        ),
        (
            "semicolons.csv",
            "sep=;\nid;text;v\n007;café, noir;[1.0, 0.5]\n8;tea;[2.0, 1.0]\n9;;NaN".into(),
        ),
        (
            "tabs.tsv",
            "id\ttext\tv\n007\tcafé, noir\t[1.0, 0.5]\n8\ttea\t[2.0, 1.0]\n9\t\t\n".into(),
        ),
        ("clean.jsonl", json.into()),
        (
            "untidy.jsonl",
            utf16(
                &format!("\u{feff}{}", json.replace('\n', "\r\n\r\n")),
                u16::to_le_bytes,
            ),
        ),
    ];
    let (ctx, folder) = (session(), Folder::new());
    for (name, bytes) in variants {
        let sql = format!(
            "SELECT id, text, v, keep FROM deduplicate('{}', tau => 0.99)",
            folder.write(name, bytes)
        );
        assert_eq!(text(&ctx, &sql).await, ROWS, "{name}");
    }
    let gaps = folder.write("gaps.csv", "quality,name\n9.5,None\nNaN,x\n10,y");
    assert_eq!(
        text(&ctx, &format!("SELECT * FROM '{gaps}' ORDER BY 1")).await,
        "9.5 None\n10.0 y\nNULL x"
    );
    let hashes = folder.write(
        "hashes.jsonl",
        "{\"z\": 18446744073709551615, \"a\": 1}\n{\"z\": 1, \"late\": true}",
    );
    assert_eq!(
        text(&ctx, &format!("SELECT * FROM '{hashes}'")).await,
        "18446744073709551615 1 NULL\n1 NULL true"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_cannot_be_read_safely_is_an_error_that_says_why() {
    let whole = npy_of(&[[1.0, 2.0]]);
    let cases: Vec<(&str, Vec<u8>, &str)> = vec![
        (
            "dots.csv",
            CLEAN.replace("2.0, 1.0", "2.0 ... 1.0").into(),
            "dots.csv, line 3: in 'v', a vector was cut short",
        ),
        (
            "latin.csv",
            CLEAN.chars().map(|c| c as u8).collect(),
            "line 2: the text is not UTF-8",
        ),
        (
            "commas.csv",
            CLEAN.replace("2.0, 1.0", "2,0 1,0").into(),
            "not a number",
        ),
        (
            "first.csv",
            CLEAN.replace("1.0, 0.5]", "1.0, 0.5").into(),
            "line 2: in 'v'",
        ),
        (
            "unquoted.csv",
            "id,v\n1,[0.1, 0.2]\n".into(),
            "put quotes around vectors",
        ),
        (
            "open.csv",
            [b"id,v\n1,\"[1]\"\n2,\"".as_slice(), &vec![b'x'; 65 << 20]].concat(),
            "longer than 64 MiB",
        ),
        ("array.json", "[{\"v\": [1]}".into(), "cut short"),
        ("empty.csv", Vec::new(), "is empty"),
        (
            "short.npy",
            whole[..whole.len() - 1].into(),
            "short.npy is cut short",
        ),
        (
            "flat.npy",
            npy("<f4", false, "2,", &[0; 8]),
            "save a 2-D array",
        ),
        (
            "objects.npy",
            npy("|O", false, "1, 1", &[0; 8]),
            "holds |O values",
        ),
        (
            "huge.npy",
            npy("<f8", false, "18446744073709551615, 2", &[]),
            "cut short",
        ),
        ("text.npy", CLEAN.into(), "is not a .npy file"),
        ("text.parquet", CLEAN.into(), "text.parquet is damaged"),
    ];
    let (ctx, folder) = (session(), Folder::new());
    for (name, bytes, reason) in cases {
        assert_fails(
            &ctx,
            &format!(
                "SELECT * FROM deduplicate('{}', tau => 0.9)",
                folder.write(name, bytes)
            ),
            reason,
        )
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn npy_reads_in_every_width_and_order() {
    let (ctx, folder) = (session(), Folder::new());
    type Encode = fn(f32) -> Vec<u8>;
    let encodings: [(&str, Encode); 3] = [
        ("f2", |v| half::f16::from_f32(v).to_le_bytes().into()),
        ("f4", |v| v.to_le_bytes().into()),
        ("f8", |v| f64::from(v).to_le_bytes().into()),
    ];
    for (kind, encode) in encodings {
        for (order, column_major) in [('<', false), ('<', true), ('>', false), ('>', true)] {
            let values = if column_major {
                [1.0, 4.0, 2.0, 5.0, 3.0, -0.5]
            } else {
                [1.0, 2.0, 3.0, 4.0, 5.0, -0.5]
            };
            let mut data = values.map(encode);
            data.iter_mut()
                .filter(|_| order == '>')
                .for_each(|bytes| bytes.reverse());
            let path = folder.write(
                "x.npy",
                npy(
                    &format!("{order}{kind}"),
                    column_major,
                    "2, 3",
                    &data.concat(),
                ),
            );
            let read = text(
                &ctx,
                &format!("SELECT file, \"row\", embedding::DOUBLE[] FROM '{path}'"),
            )
            .await;
            assert_eq!(
                read,
                format!("{path} 0 [1.0, 2.0, 3.0]\n{path} 1 [4.0, 5.0, -0.5]")
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn folders_and_globs_read_in_natural_order_past_empty_shards() {
    let (ctx, folder) = (session(), Folder::new());
    for (number, rows) in [(10, 1), (2, 2), (3, 0)] {
        folder.write(
            &format!("set/img_emb/img_emb_{number}.npy"),
            npy_of(&vec![[1.0, 0.0]; rows]),
        );
        let select =
            format!("SELECT '{number}/' || value AS caption, [1.0, 0.0] AS v FROM range({rows})");
        lines(
            &ctx,
            &format!(
                "COPY ({select}) TO '{}'",
                folder.path(&format!("parts/{number}.parquet"))
            ),
        )
        .await;
        lines(
            &ctx,
            &format!(
                "COPY ({select}) TO '{}'",
                folder.path(&format!("ipc/{number}.arrow"))
            ),
        )
        .await;
        let metadata = folder.path(&format!("set/metadata/metadata_{number}.parquet"));
        lines(
            &ctx,
            &format!("COPY (SELECT caption FROM ({select})) TO '{metadata}'"),
        )
        .await;
    }
    folder.write("parts/4.parquet", "");
    folder.write("parts/_SUCCESS", "done");
    for path in ["set", "parts", "parts/*.parquet", "ipc/"] {
        let sql = format!(
            "SELECT caption, duplicate_of FROM deduplicate('{}', tau => 1)",
            folder.path(path)
        );
        assert_eq!(text(&ctx, &sql).await, "2/0 NULL\n2/1 0\n10/0 0", "{path}");
    }
    folder.write("set/img_emb/img_emb_10.npy", npy_of(&[[1.0, 0.0]; 3]));
    assert_fails(
        &ctx,
        &format!("SELECT * FROM '{}'", folder.path("set")),
        "has 3 rows but its metadata",
    )
    .await;
    folder.write("parts/copy.csv", "caption,v\nx,\"[1.0, 0.0]\"\n");
    assert_fails(
        &ctx,
        &format!("SELECT * FROM '{}'", folder.path("parts")),
        "several formats",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_object_store_gives_the_table_that_a_disk_does() {
    let (ctx, folder, store) = (session(), Folder::new(), Arc::new(InMemory::new()));
    ctx.register_object_store(&"memory://bucket".parse().unwrap(), store.clone());
    // Long enough to take several requests, with a type that only its last row shows.
    let long = format!("n;v\n{}1.5;[0.5]\n", "1;[1]\n".repeat(100_000));
    let files: [(&str, Vec<u8>); 7] = [
        ("text/day=1/a.csv", long.into()),
        ("text/day=2/a.csv", utf16("v,n\n[2],7\n", u16::to_le_bytes)),
        ("text/_temporary/day=2/a.csv", "v,n\n[3],8\n".into()),
        ("arrays/v.npy", npy_of(&[[1.0, 2.0], [3.0, 4.0]])),
        ("arrays/meta.json", r#"[{"n": 1}, {"n": 2}]"#.into()),
        ("delta/0.parquet", "PAR1".into()),
        ("delta/_delta_log/0.json", "{}".into()),
    ];
    for (name, bytes) in files {
        folder.write(name, bytes.clone());
        store.put(&name.into(), bytes.into()).await.unwrap();
    }
    for root in [folder.path(""), "memory://bucket/".to_owned()] {
        for path in ["text", "text/", "text/*", "text/day=?/*.csv"] {
            let sql = format!("SELECT day, sum(n), sum(v[1]) FROM '{root}{path}' GROUP BY 1");
            let rows = sorted_lines(&ctx, &sql).await;
            assert_eq!(rows, ["1 100001.5 100000.5", "2 7.0 2.0"], "{sql}");
        }
        let sql = format!("SELECT n, embedding FROM '{root}arrays/'");
        assert_eq!(text(&ctx, &sql).await, "1 [1.0, 2.0]\n2 [3.0, 4.0]");
        assert_fails(
            &ctx,
            &format!("SELECT * FROM '{root}delta/*.parquet'"),
            "Delta",
        )
        .await;
        assert_fails(
            &ctx,
            &format!("SELECT * FROM '{root}absent.csv'"),
            "not found",
        )
        .await;
    }
}

#[tokio::test]
async fn a_name_that_leads_to_no_file_is_that_of_a_table() {
    let ctx = session();
    for name in ["km/h", "a*b"] {
        lines(&ctx, &format!(r#"CREATE TABLE "{name}" AS SELECT 1"#)).await;
        assert_eq!(text(&ctx, &format!(r#"SELECT * FROM "{name}""#)).await, "1");
    }
}
