//! Self-contained pages: that of a report, and that of one trace.

mod benchmarks;
mod campaigns;
mod coverage;
mod delays;
mod evidence;
mod index;
mod parts;
mod timeline;

use super::markup::markup;
use crate::safe::clipped;
use crate::{FailureKind, Trace};

impl Trace {
    /// A page with this trace's interactive timeline. It needs no other file and no network.
    ///
    /// A long trace is cut down to a few hundred steps around the fault.
    pub fn html(&self) -> String {
        let tone = match self.failure {
            None => "exhausted",
            Some(FailureKind::Inconclusive) => "inconclusive",
            Some(_) => "violated",
        };
        let short = |text| clipped(text, timeline::TEXT_MAX);
        let body = markup!(
            r#"<header>
<h1>{} {}</h1>
<p class="note">{}property {}</p>
{}</header>
{}"#,
            parts::chip(tone, self.failure.map_or("pass", FailureKind::label)),
            short(&self.target),
            markup!("machine {} · ", short(&self.machine)).when(!self.machine.is_empty()),
            short(&self.property),
            timeline::headline(self),
            timeline::view(self),
        );
        parts::page(&self.title(), body)
    }
}
