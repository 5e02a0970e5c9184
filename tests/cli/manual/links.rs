//! Checks that links within the repository lead to a file, and to a heading if they name one.

use super::page::pages;
use std::fs;
use std::path::Path;

/// The anchor that GitHub gives to a heading.
fn anchor(heading: &str) -> String {
    let is_kept = |letter: &char| letter.is_alphanumeric() || " -_".contains(*letter);
    String::from_iter(heading.trim().chars().filter(is_kept)).to_lowercase().replace(' ', "-")
}

fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.into() } else { page.with_file_name(file) };
    if wanted.is_empty() {
        return target.exists();
    }
    let text = fs::read_to_string(target).unwrap_or_default();
    let mut headings = text.lines().filter(|line| line.starts_with('#'));
    headings.any(|heading| anchor(heading.trim_start_matches('#')) == wanted)
}

#[test]
fn links_between_pages_lead_somewhere() {
    let mut broken = Vec::new();
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        let local = links.filter(|link| !link.contains("://") && !link.contains(' '));
        let missing = local.filter(|link| !leads_somewhere(&page, link));
        broken.extend(missing.map(|link| format!("{}: {link}", page.display())));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn a_broken_link_would_be_noticed() {
    let readme = &pages()[0];
    assert!(leads_somewhere(readme, "docs/drivers.md#a-shared-space"));
    for link in ["docs/nothing.md", "docs/drivers.md#nothing", "#nothing"] {
        assert!(!leads_somewhere(readme, link), "{link}");
    }
}
