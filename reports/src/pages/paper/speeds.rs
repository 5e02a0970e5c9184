//! Evidence from `bench --paper`.

use super::finding::Finding;
use super::lineup::Curve;
use crate::{BenchRow, Verdict, counted};

const COMMAND: &str = "bench --paper";

/// The range in which one curve of a figure must lie, as a multiple of another.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ratio {
    pub figure: u8,
    pub curves: [&'static str; 2],
    pub threads: &'static [usize],
    pub above: f64,
    pub at_most: f64,
}

impl Ratio {
    /// The ratio at the largest size. A miss that the repeats disagree on is inconclusive.
    pub fn holds(&self, rows: &[BenchRow]) -> Finding {
        let rows: Vec<_> = rows.iter().filter(|row| row.figure == Some(self.figure)).collect();
        let Some(size) = rows.iter().map(|row| row.size).max() else {
            return Finding::not_run(&format!("{COMMAND}, which needs the feature pmem"));
        };
        let (mut verdict, mut figures) = (Verdict::Pass, Vec::new());
        for &threads in self.threads {
            let rates = self.curves.map(|curve| self.rates(&rows, curve, size, threads));
            let (outcome, figure) = match rates {
                [Some(upper), Some(lower)] => self.compare(upper, lower),
                _ => (Verdict::Inconclusive, "not run".to_owned()),
            };
            verdict = verdict.and(outcome);
            figures.push(format!("{figure} on {}", counted(threads as u64, "thread", "threads")));
        }
        let [upper, lower] = self.curves;
        let measured = format!("{upper} / {lower}: {}", figures.join(", "));
        Finding { ran: format!("{COMMAND} --size {size}"), measured, verdict }
    }

    fn compare(&self, upper: [f64; 3], lower: [f64; 3]) -> (Verdict, String) {
        let [least, median, greatest] = [0, 1, 2].map(|nth| upper[nth] / lower[2 - nth]);
        if self.above < median && median <= self.at_most {
            (Verdict::Pass, format!("{median:.2}"))
        } else if greatest <= self.above || self.at_most < least {
            (Verdict::Violation, format!("{median:.2} (out of bounds)"))
        } else {
            (Verdict::Inconclusive, format!("{median:.2} (too noisy: {least:.2} to {greatest:.2})"))
        }
    }

    /// The least, the middle and the greatest rate of a curve, over all the rows for one point.
    fn rates(&self, rows: &[&BenchRow], name: &str, size: u64, threads: usize) -> Option<[f64; 3]> {
        let curve = Curve::all().find(|curve| (curve.figure, curve.name) == (self.figure, name))?;
        let is_point = |row: &&&BenchRow| {
            (&*row.target, row.size, row.threads) == (curve.target, size, threads)
                && row.ops_per_second > 0.0
        };
        let spread = |row: &&BenchRow| {
            let rates = [row.ops_per_second_min, row.ops_per_second, row.ops_per_second_max];
            if rates.is_sorted() { rates } else { [row.ops_per_second; 3] }
        };
        let spreads: Vec<_> = rows.iter().filter(is_point).map(spread).collect();
        let column = |nth: usize| spreads.iter().map(move |rates| rates[nth]);
        let mean = column(1).sum::<f64>() / spreads.len() as f64;
        Some([column(0).reduce(f64::min)?, mean, column(2).reduce(f64::max)?])
    }
}
