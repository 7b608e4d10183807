//! The order in which a person would list files.

/// Sorts `2.npy` before `10.npy`: each run of digits is prefixed with its length.
pub(in crate::formats) fn natural_key(name: &str) -> Vec<u8> {
    let mut key = Vec::new();
    for run in name
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
    {
        let zeros = run.iter().take_while(|&&byte| byte == b'0').count();
        if run[0].is_ascii_digit() {
            key.extend([b'0', (run.len() - zeros).min(255) as u8]);
        }
        key.extend(&run[zeros..]);
    }
    // Names such as `01` and `1` have the same key so far, so the name itself breaks the tie.
    key.push(0);
    key.extend(name.as_bytes());
    key
}

pub(in crate::formats) fn without_digits(name: &str) -> String {
    name.chars().filter(|c| !c.is_ascii_digit()).collect()
}

/// Returns whether `paths` are in the order that a shell gives to the matches of a glob.
pub(in crate::formats) fn is_sorted_as_text(paths: &[String]) -> bool {
    // Most locales sort without the punctuation.
    let letters = |path: &String| path.replace(|c: char| !c.is_alphanumeric(), "");
    paths.is_sorted() || paths.is_sorted_by_key(letters)
}

/// Keeps `paths` in the order given, except that numbered names that a shell has sorted, with
/// `10.npy` before `2.npy`, are put in natural order.
pub(in crate::formats) fn in_reading_order(paths: &[String]) -> Vec<String> {
    let mut ordered = paths.to_vec();
    if is_sorted_as_text(paths) {
        for run in ordered.chunk_by_mut(|a, b| without_digits(a) == without_digits(b)) {
            run.sort_by_cached_key(|path| natural_key(path));
        }
    }
    ordered
}
