use crate::folder::{Folder, Outcome};

fn import(folder: &Folder, times: &[&str], flags: &str) -> Outcome {
    let rows: String = times.iter().map(|time| format!("a;{time}\n")).collect();
    folder
        .pipe(format!("t;at\n{rows}"), &format!("import - --from csv --type-field t --time-field at {flags}"))
}

#[track_caller]
fn assert_all_mean(times: &[&str], flags: &str, expected: &str) {
    let folder = Folder::new();
    import(&folder, times, flags).ok();
    let read: Vec<_> = folder.records("").iter().map(|record| record.occurred_at.to_string()).collect();
    assert_eq!(read, vec![expected; times.len()]);
}

#[test]
fn spellings_with_one_meaning_need_no_flag() {
    let spellings = [
        "2024-03-14T15:06:07Z",
        "2024-03-14 16:06:07+01",
        "2024-03-14 20:36:07.000 +0530",
        "2024/03/14 15:06:07 UTC",
        "20240314T150607Z",
        "14.03.2024 16:06:07 +01:00",
        "3/14/2024 3:06:07\u{202f}PM GMT",
        "14 March 2024 15:06:07 Z",
        "Thu, 14 Mar 2024 11:06:07 EDT",
        "Thu Mar 14 2024 16:06:07 GMT+0100 (Central European Time)",
        "1710428767",
        "1710428767000",
        "1710428767000000",
        "1710428767000000000",
        "1.710428767e9",
    ];
    assert_all_mean(&spellings, "", "2024-03-14T15:06:07Z");
    assert_all_mean(&["1710428767.123456789", "1710428767123.456789"], "", "2024-03-14T15:06:07.123456789Z");
}

#[test]
fn an_ambiguous_time_names_the_flag_that_settles_it() {
    for (time, given, needed, expected) in [
        ("2024-07-01 12:00", "", "--time-zone Europe/Berlin", "2024-07-01T10:00:00Z"),
        ("2024-07-01", "", "--time-zone -05:00", "2024-07-01T05:00:00Z"),
        ("01/02/2024", "--time-zone UTC", "--date-order dmy", "2024-02-01T00:00:00Z"),
        ("01/02/2024", "--time-zone UTC", "--date-order mdy", "2024-01-02T00:00:00Z"),
        ("01.02.24", "--time-zone UTC", "--time-format %d.%m.%y", "2024-02-01T00:00:00Z"),
        ("202402011230", "--time-zone UTC", "--time-format %Y%m%d%H%M", "2024-02-01T12:30:00Z"),
        ("45323.5208333333", "--time-zone UTC", "--time-unit excel", "2024-02-01T12:30:00Z"),
        ("-1.5", "", "--time-unit s", "1969-12-31T23:59:58.5Z"),
        ("2024-10-27 02:30", "--time-zone Europe/Berlin", "--clock-change later", "2024-10-27T01:30:00Z"),
    ] {
        let flag = needed.split(' ').next().unwrap();
        import(&Folder::new(), &[time], given).fails(&["line 2, column 2", time, flag]);
        assert_all_mean(&[time], &format!("{given} {needed}"), expected);
    }
}

#[test]
fn an_impossible_time_is_refused() {
    for time in [
        "2023-02-29",
        "2024-01-01 25:00",
        "03/14/2024",
        "2024-01-01 12:00 IST",
        "1e30",
        "9e99999",
        "253402300800",
        "soon",
    ] {
        import(&Folder::new(), &[time], "--time-zone UTC --date-order dmy --time-unit s")
            .fails(&["cannot read the time"]);
    }
}
