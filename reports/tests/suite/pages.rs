use crate::samples::{HOSTILE, history, lost_enqueue, trace_saying};
use crashbed_reports::{CellState, Plot, Point};
use serde_json::{Value, json};

/// The data of a page's first timeline.
fn timeline_data(page: &str) -> Value {
    let (_, data) = page.split_once(r#"<script type="application/json">"#).unwrap();
    serde_json::from_str(data.split_once("</script>").unwrap().0).unwrap()
}

#[test]
fn a_page_needs_no_other_file() {
    let page = lost_enqueue().html();
    for reference in ["http:", "https:", " src=", "@import", "url("] {
        assert!(!page.contains(reference), "{reference}");
    }
}

#[test]
fn names_stay_text_in_a_page() {
    let page = trace_saying(HOSTILE).html();
    assert_eq!(page.matches("<script").count(), 2);
    assert!(!page.contains("<!--") && !page.contains("]]>") && !page.contains('\u{1b}'));
    let data = timeline_data(&page);
    assert!(data["steps"][0]["text"].as_str().unwrap().starts_with("</script><script>"));
}

#[test]
fn a_huge_history_gives_a_small_page_around_the_fault() {
    let page = history(4, 200_000).html();
    assert!(page.len() < 150_000, "{} bytes", page.len());
    let data = timeline_data(&page);
    let fault = &data["steps"][data["fault"].as_u64().unwrap() as usize];
    assert_eq!(fault["text"], "returns 100000");
    assert!(data["operations"].as_array().unwrap().iter().any(|op| op["related"] == true));
}

#[test]
fn memory_stays_true_across_hidden_steps() {
    let mut trace = history(2, 2000);
    trace.steps[0].changes.push(CellState::new("x", "1", "0"));
    trace.steps[1000].changes.push(CellState::new("x", "2", "1"));
    let data = timeline_data(&trace.html());
    let steps = data["steps"].as_array().unwrap();
    let after_gap = steps.iter().find(|step| step["hidden"] != 0).unwrap();
    assert_eq!(after_gap["changes"], json!([["x", "2", "1"]]));
}

#[test]
fn a_plot_matches_its_golden_file() {
    let line = |top: f64| [1.0, 2.0, 4.0].map(|x| Point::new(x, top / x).spread(top / 5.0, top));
    let plot = Plot::new("Pairs", "threads", "operations a second");
    crate::assert_golden("plot.svg", &plot.series("a", line(9e6)).series("b", line(4e6)).svg());
}

#[test]
fn a_plot_survives_odd_names_and_numbers() {
    for values in [&[][..], &[1.0], &[0.0, -1.0, f64::NAN, f64::INFINITY, 1e-300, 1e300, 2.0]] {
        let points = values.iter().map(|&value| Point::new(value, value).spread(0.0, value));
        let plot = Plot::new(HOSTILE, HOSTILE, HOSTILE).series(HOSTILE, points);
        for svg in [plot.svg(), plot.log_x().log_y().svg()] {
            for stray in ["NaN", "inf", "<script", "]]>", "\u{1b}"] {
                assert!(!svg.contains(stray), "{stray} in {svg}");
            }
        }
    }
}
