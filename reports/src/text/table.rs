//! Laying steps out in columns.
//!
//! A row holds one step, so its text may run on over the columns to its right. That keeps long
//! texts on one line however many processes there are.

use super::{COLUMNS, wrap};
use crate::safe::clipped;
use crate::{Step, StepKind, Trace};
use std::ops::RangeInclusive;
use textwrap::core::display_width;

const MARK_HEAD: &str = "write";
const SOURCE_COLUMNS_MAX: usize = 26;
/// The least room that the last process's texts get.
const TEXT_COLUMNS_MIN: usize = 28;
/// How far an operation's own steps are set in from its invocation.
const INSET: usize = 2;

pub(super) struct Table {
    /// The processes shown, from left to right.
    lanes: Vec<u32>,
    names: Vec<String>,
    /// The distance between two lanes. None if they don't fit, so that rows name their process.
    pitch: Option<usize>,
    /// The lane and the steps of each operation in view, which get a guide line.
    operations: Vec<(usize, RangeInclusive<usize>)>,
    number_columns: usize,
    body_columns: usize,
    mark_columns: usize,
    has_sources: bool,
}

impl Table {
    pub(super) fn new(trace: &Trace, shown: &[usize]) -> Self {
        let steps = || shown.iter().map(|&index| &trace.steps[index]);
        let column = |width: Option<usize>| width.map_or(0, |width| width + 2);
        let lanes = trace.lanes(shown);
        let number_columns = trace.steps.len().to_string().len().max(3) + 2;
        let marks = steps().filter_map(|step| Some(step.persistence?.label().len()));
        let mark_columns = column(marks.max().map(|width| width.max(MARK_HEAD.len())));
        let source_columns = column(steps().filter_map(origin).map(|it| display_width(&it)).max());
        let room = COLUMNS - number_columns - mark_columns - source_columns;

        let names = Vec::from_iter(lanes.iter().map(|&it| trace.name_of(it)));
        let label_columns = names.iter().map(|it| it.len() + 1).max().unwrap_or(0).max(4);
        let gaps = lanes.len().saturating_sub(1);
        let fits = gaps * label_columns + TEXT_COLUMNS_MIN <= room;
        let width = |step: &Step| INSET + display_width(&clipped(&step.text, COLUMNS));
        let widest = steps().map(width).max().unwrap_or(0).max(TEXT_COLUMNS_MIN);
        // As far apart as leaves every text on one line, but never closer than a label.
        let roomiest = steps().filter_map(|step| {
            let lane = lanes.binary_search(&step.process?).ok()?;
            room.saturating_sub(width(step).max(TEXT_COLUMNS_MIN)).checked_div(lane)
        });
        let pitch = fits.then(|| roomiest.min().unwrap_or(0).min(widest + 2).max(label_columns));
        let body_columns = pitch.map_or(room, |pitch| room.min(gaps * pitch + widest));

        let in_view = |span: &RangeInclusive<usize>| {
            shown
                .get(shown.partition_point(|step| step < span.start()))
                .is_some_and(|step| span.contains(step))
        };
        let operations = (trace.operations.iter().zip(trace.spans()))
            .filter(|(_, span)| in_view(span))
            .filter_map(|(op, span)| Some((lanes.binary_search(&op.process).ok()?, span)))
            .collect();
        let has_sources = source_columns > 0;
        Self {
            lanes,
            names,
            pitch,
            operations,
            number_columns,
            body_columns,
            mark_columns,
            has_sources,
        }
    }

    pub(super) fn header(&self) -> String {
        let labels = self.pitch.map_or("process".to_owned(), |pitch| {
            self.names.iter().map(|name| padded(name, pitch)).collect()
        });
        let mark = if self.mark_columns > 0 { MARK_HEAD } else { "" };
        self.line(None, labels.trim_end(), mark, if self.has_sources { "source" } else { "" })
    }

    pub(super) fn row(&self, index: usize, step: &Step) -> Vec<String> {
        let mark = step.persistence.map_or("", |persistence| persistence.label());
        let source = origin(step).unwrap_or_default();
        let bodies = self.bodies(index, step, &clipped(&step.text, 400));
        let lines = bodies.iter().enumerate().map(|(nth, body)| match nth {
            0 => self.line(Some(index), body, mark, &source),
            _ => self.line(None, body, "", ""),
        });
        lines.collect()
    }

    /// A rule across the table, heavier for a crash of all. It outgrows a narrow table.
    pub(super) fn band(&self, index: usize, text: &str, kind: StepKind) -> Vec<String> {
        let rule = if kind == StepKind::SystemCrash { "=" } else { "-" };
        let wanted = (display_width(text) + 8).min(COLUMNS - self.number_columns);
        let columns = self.body_columns.max(wanted);
        let lines = wrap(text, columns - 8).into_iter().enumerate().map(|(nth, text)| {
            let tail = rule.repeat(columns.saturating_sub(display_width(&text) + 5));
            self.line(
                (nth == 0).then_some(index),
                &format!("{} {text} {tail}", rule.repeat(3)),
                "",
                "",
            )
        });
        lines.collect()
    }

    /// A note across the table.
    pub(super) fn remark(&self, text: &str) -> Vec<String> {
        let margin = self.number_columns + 4;
        wrap(text, COLUMNS - margin).iter().map(|line| format!("{:margin$}{line}", "")).collect()
    }

    /// A note in the column of a step.
    pub(super) fn remark_under(&self, step: &Step, text: &str) -> Vec<String> {
        let margin = self.number_columns + self.start(step);
        wrap(text, COLUMNS - margin).iter().map(|line| format!("{:margin$}{line}", "")).collect()
    }

    /// The column at which a step's lane begins.
    fn start(&self, step: &Step) -> usize {
        let lane = step.process.and_then(|process| self.lanes.binary_search(&process).ok());
        match self.pitch {
            Some(pitch) => lane.unwrap_or(0) * pitch,
            None => self.names.iter().map(|it| it.len() + 2).max().unwrap_or(0),
        }
    }

    /// The text set in its lane, among the guide lines of the operations under way.
    fn bodies(&self, index: usize, step: &Step, text: &str) -> Vec<String> {
        let is_inner = matches!(step.kind, StepKind::Access | StepKind::Drain);
        let start = self.start(step) + if is_inner && step.process.is_some() { INSET } else { 0 };
        let mut ground = vec![b' '; self.body_columns];
        if let Some(pitch) = self.pitch {
            for (lane, _) in self.operations.iter().filter(|(_, span)| span.contains(&index)) {
                ground[lane * pitch] = b'|';
            }
        } else if let Some(lane) = step.process.and_then(|it| self.lanes.binary_search(&it).ok()) {
            let label = &self.names[lane];
            ground[..label.len()].copy_from_slice(label.as_bytes());
        }
        let ground = String::from_utf8_lossy(&ground);
        let lines = wrap(text, self.body_columns - start).into_iter().map(|text| {
            let rest = ground.get(start + display_width(&text) + 2..).unwrap_or("");
            format!("{}{text}  {rest}", &ground[..start]).trim_end().to_owned()
        });
        lines.collect()
    }

    fn line(&self, index: Option<usize>, body: &str, mark: &str, source: &str) -> String {
        let number = index.map(|index| format!("{}  ", index + 1)).unwrap_or_default();
        let (numbers, marks) = (self.number_columns, self.mark_columns);
        format!("{number:>numbers$}{}  {mark:<marks$}{source}", padded(body, self.body_columns))
    }
}

fn padded(text: &str, columns: usize) -> String {
    format!("{text}{}", " ".repeat(columns.saturating_sub(display_width(text))))
}

/// The end of a source path: what follows `src/`, less any leading folders that don't fit.
fn origin(step: &Step) -> Option<String> {
    let source = short_source(step.source.as_deref()?);
    Some(match &step.function {
        Some(function) => format!("{source} {}", clipped(&crate::terminal_safe(function), 16)),
        None => source,
    })
}

fn short_source(source: &str) -> String {
    let source = crate::terminal_safe(source.rsplit_once("src/").map_or(source, |(_, end)| end));
    let fits = |end: &&str| {
        end.len() <= 4 * SOURCE_COLUMNS_MAX && display_width(end) <= SOURCE_COLUMNS_MAX
    };
    let folders = source.match_indices(['/', '\\']).map(|(at, _)| &source[at + 1..]);
    let characters = source.char_indices().map(|(at, _)| &source[at..]);
    let mut ends = std::iter::once(&*source).chain(folders).chain(characters);
    ends.find(fits).unwrap_or_default().to_owned()
}
