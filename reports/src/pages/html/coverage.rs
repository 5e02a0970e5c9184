//! Which instructions a crash has followed.

use super::parts::{chip, details};
use crate::pages::markup::{Markup, markup};
use crate::{CrashPoint, grouped};

/// A list of points that no crash followed is shown open up to this length.
const OPEN_MAX: usize = 12;

/// The points that no crash followed, and then all by file. `points` are in order of their files.
pub(super) fn view(points: &[CrashPoint]) -> Markup {
    let never: Vec<_> = points.iter().filter(|point| point.crashes == 0).cloned().collect();
    let mut lists = details(
        markup!(r#"class="entry"{}"#, if never.len() <= OPEN_MAX { " open" } else { "" }),
        markup!("{} <b>never crashed at</b>", chip("missed", &never.len().to_string())),
        table(&never),
    )
    .when(!never.is_empty());
    for points in points.chunk_by(|a, b| a.place().0 == b.place().0) {
        let summary = markup!(
            r#"<meter value="{0}" max="{1}"></meter><code>{2}</code> <span class="note">{0} of {1}</span>"#,
            hit(points),
            points.len(),
            Some(points[0].place().0).filter(|file| !file.is_empty()).unwrap_or("(no source line)"),
        );
        lists += details(markup!(r#"class="entry""#), summary, table(points));
    }
    markup!(
        r#"<p class="note">A point is an instruction that a correct algorithm reached. It is hit once a crash has come right after it.</p>
<div class="card">
{}</div>
"#,
        lists
    )
    .when(!points.is_empty())
}

/// How many of the points a crash has followed.
pub(super) fn hit(points: &[CrashPoint]) -> usize {
    points.iter().filter(|point| point.crashes > 0).count()
}

fn table(points: &[CrashPoint]) -> Markup {
    let rows = Markup::each(points, |point| {
        markup!(
            "<tr><td><code>{}</code></td><td>{}</td><td class=\"figure\">{}</td></tr>\n",
            point.source,
            point.instruction,
            match point.crashes {
                0 => chip("missed", "never"),
                crashes => markup!("{}", grouped(crashes)),
            }
        )
    });
    markup!(
        r#"<table>
<thead><tr><th>Source line</th><th>Instruction</th><th class="figure">Crashes after it</th></tr></thead>
{}</table>
"#,
        rows
    )
}
