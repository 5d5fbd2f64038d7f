//! Text in columns.

use std::io::{Result, Write};

/// The first row is the heading. The first `numbers` columns are aligned to the right.
pub fn text<const N: usize>(numbers: usize, rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let mut text = String::new();
    for row in &rows {
        let cell = |(column, (text, width)): (usize, (&String, usize))| match column < numbers {
            true => format!("  {text:>width$}"),
            false => format!("  {text:width$}"),
        };
        text += row.iter().zip(widths).enumerate().map(cell).collect::<String>().trim_end();
        text.push('\n');
    }
    text
}

pub fn write<const N: usize>(
    out: &mut impl Write,
    numbers: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    out.write_all(text(numbers, rows).as_bytes())
}
