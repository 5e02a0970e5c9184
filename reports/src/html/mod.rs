//! Self-contained pages, from templates that escape everything by default.

mod delays;
mod index;
mod timeline;

use crate::{Trace, terminal_safe};
use minijinja::{Environment, Error, Output, State, UndefinedBehavior, Value, context};

const TEMPLATES: [(&str, &str); 7] = [
    ("index.html", include_str!("../../templates/index.html")),
    ("page.html", include_str!("../../templates/page.html")),
    ("page.css", include_str!("../../templates/page.css")),
    ("timeline.js", include_str!("../../templates/timeline.js")),
    ("timeline.html", include_str!("../../templates/timeline.html")),
    ("trace.html", include_str!("../../templates/trace.html")),
    ("plot.svg", include_str!("../../templates/plot.svg")),
];

impl Trace {
    /// A page with this trace's interactive timeline. It needs no other file and no network.
    ///
    /// A long trace is cut down to a few hundred steps around the fault.
    pub fn html(&self) -> String {
        render("trace.html", context! { title => self.title(), trace => timeline::view(self) })
    }
}

pub(crate) fn render(template: &str, values: Value) -> String {
    let mut environment = Environment::new();
    environment.set_trim_blocks(true);
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    environment.set_auto_escape_callback(|_| minijinja::AutoEscape::Html);
    environment.set_formatter(escape);
    environment.add_filter("grouped", crate::grouped);
    environment.set_loader(|name| {
        Ok(TEMPLATES.iter().find(|(known, _)| *known == name).map(|(_, text)| (*text).to_owned()))
    });
    let page = environment.get_template(template).and_then(|template| template.render(values));
    page.expect("the built-in templates fit their values")
}

/// Like the engine's own escaping, but also spells out controls, which SVG may not hold.
fn escape(out: &mut Output, _: &State, value: &Value) -> Result<(), Error> {
    let text = value.to_string();
    if value.is_safe() {
        return Ok(out.write_str(&text)?);
    }
    for character in terminal_safe(&text).chars() {
        match character {
            '<' | '>' | '&' | '"' | '\'' => write!(out, "&#{};", u32::from(character))?,
            _ => write!(out, "{character}")?,
        }
    }
    Ok(())
}
