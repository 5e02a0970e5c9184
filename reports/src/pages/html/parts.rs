//! The frame of a page, and the pieces that its sections share.

use crate::pages::markup::{Markup, markup};

pub(super) fn page(title: &str, body: Markup) -> String {
    let page = markup!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,">
<title>{}</title>
<style>
{}</style>
</head>
<body>
<main>
{}</main>
<script>
{}</script>
</body>
</html>
"#,
        title,
        Markup::trusted(include_str!("page.css")),
        body,
        Markup::trusted(include_str!("timeline.js")),
    );
    page.into_string()
}

/// A word on the colour that the class `tone` gives.
pub(super) fn chip(tone: &str, text: &str) -> Markup {
    markup!(r#"<span class="chip {}">{}</span>"#, tone, text)
}

/// A command to copy, if there is one, perhaps with a label.
pub(super) fn command(text: &str, label: &str) -> Markup {
    let label = markup!("<span>{}</span>", label).when(!label.is_empty());
    markup!("<p class=\"command\">{}<code>{}</code></p>\n", label, text).when(!text.is_empty())
}

/// A line that opens to show more.
pub(super) fn details(attributes: Markup, summary: Markup, inside: Markup) -> Markup {
    markup!(
        "<details {}>\n<summary>{}</summary>\n<div class=\"inside\">{}</div>\n</details>\n",
        attributes,
        summary,
        inside
    )
}

/// A card that opens.
pub(super) fn folded(heading: &str, inside: Markup) -> Markup {
    details(markup!(r#"class="card entry""#), markup!("<b>{}</b>", heading), inside)
}

/// A table of names and their figures. Cells past the last head are left out.
pub(super) fn figures(heads: &[&str], rows: &[Vec<String>]) -> Markup {
    let cell = |tag: &str, nth: usize, text: &str| {
        markup!("<{0}{1}>{2}</{0}>", tag, markup!(r#" class="figure""#).when(nth > 0), text)
    };
    let body = Markup::each(rows, |row| {
        markup!("<tr>{}</tr>\n", Markup::each(0..heads.len(), |nth| cell("td", nth, &row[nth])))
    });
    let head = Markup::each(0..heads.len(), |nth| cell("th", nth, heads[nth]));
    markup!("<table class=\"figures\">\n<thead><tr>{}</tr></thead>\n{}</table>\n", head, body)
}
