//! The user's words in a refusal: what they may have meant, and how to show them.

/// The choice whose name looks most like `typed`; of equals, the first.
pub(in crate::code) fn closest<T>(
    typed: &str,
    choices: impl IntoIterator<Item = T>,
    name: impl Fn(&T) -> &str,
) -> Option<T> {
    let likeness = |choice: &T| {
        strsim::jaro_winkler(typed, name(choice))
            + strsim::normalized_damerau_levenshtein(typed, name(choice))
    };
    choices
        .into_iter()
        .min_by(|a, b| likeness(b).total_cmp(&likeness(a)))
}

/// The user's words, made short and safe to print.
pub(in crate::code) fn quoted(text: &str) -> String {
    let shown = &text[..text.floor_char_boundary(40)];
    let more = if shown.len() < text.len() { "..." } else { "" };
    format!("`{}{more}`", shown.escape_debug())
}
