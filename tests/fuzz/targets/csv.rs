//! Any bytes as a CSV or JSON file. And the same bytes as cells, which must come back from a file that holds them.

#![no_main]

use std::io::Cursor;

use factstr_fuzz::input::{
    Text,
    csv::{CsvOptions, CsvRows},
    json::JsonRows,
};

fn text(bytes: &[u8]) -> anyhow::Result<Text> {
    Text::new(Box::new(Cursor::new(bytes.to_vec())), None, "")
}

fn cells(bytes: &[u8]) -> anyhow::Result<Vec<String>> {
    let mut rows = CsvRows::new(text(bytes)?, &CsvOptions::default(), &["type"], &["at"])?;
    let mut cells = Vec::new();
    while let Some(row) = rows.next_row()? {
        cells.extend(row.fields.iter().map(|field| serde_json::from_str::<String>(&field.json).unwrap()));
    }
    Ok(cells)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = cells(bytes);
    if let Ok(mut rows) = text(bytes).map(JsonRows::new) {
        while let Ok(Some(_)) = rows.next_row() {}
    }

    let Ok(values) = std::str::from_utf8(bytes) else { return };
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(["type", "value"]).unwrap();
    let rows: Vec<[&str; 2]> = values.split('~').map(|value| ["noted", value]).collect();
    rows.iter().for_each(|row| writer.write_record(row).unwrap());
    assert_eq!(cells(&writer.into_inner().unwrap()).unwrap(), rows.concat());
});
