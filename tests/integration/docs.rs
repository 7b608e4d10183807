//! Every recipe, and every SQL block of the README and docs, runs.

use crate::common::*;

/// A folder with the samples, where the docs expect their files.
fn folder() -> Folder {
    let (folder, sample) = (Folder::new(), std::fs::read("data/sample.parquet").unwrap());
    for name in ["data/sample.parquet", "docs.parquet", "arrivals.parquet"] {
        folder.write(name, &sample);
    }
    let screenshots = "data/screenshots.parquet";
    folder.write(screenshots, std::fs::read(screenshots).unwrap());
    folder
}

#[test]
fn every_recipe_gives_rows() {
    let recipes: Vec<_> = glob::glob("sql/*.sql")
        .unwrap()
        .map(|path| path.unwrap().canonicalize().unwrap())
        .collect();
    assert!(!recipes.is_empty());
    for recipe in recipes {
        let output = folder().sieve(&["--format", "csv", "-f", recipe.to_str().unwrap()]);
        assert!(output.lines().count() > 3, "{recipe:?}: {output}");
    }
}

#[test]
fn every_sql_block_runs() {
    let mut blocks = 0;
    for page in glob::glob("docs/**/*.md")
        .unwrap()
        .map(Result::unwrap)
        .chain(["README.md".into()])
    {
        let page = std::fs::read_to_string(page).unwrap();
        let script: Vec<&str> = page
            .split("```sql\n")
            .skip(1)
            .map(|rest| rest.split("```").next().unwrap())
            .collect();
        blocks += script.len();
        let tables = "CREATE VIEW docs AS SELECT * FROM 'docs.parquet'; CREATE VIEW arrivals AS SELECT * FROM 'arrivals.parquet';";
        folder().sieve(&["-c", tables, "-c", &script.concat()]);
    }
    assert!(blocks > 5);
}
