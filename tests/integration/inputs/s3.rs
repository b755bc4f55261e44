//! `s3://` paths, against servers on loopback.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc;

use super::{PERIODS, assert_same, estimate_table, panel, pipeline};
use crate::moto::{CREDENTIALS, Moto, call_with_s3};
use crate::support::{Run, Workspace};

const RUN: [&str; 5] = ["run", "pipeline.yaml", "--out", "out", "--verbose"];

fn assert_no_secret(text: &str) {
    assert!(CREDENTIALS.iter().all(|(_, secret)| !text.contains(secret)), "{text}");
}

#[test]
#[ignore = "needs moto_server"]
fn objects_prefixes_and_globs_are_read_and_no_secret_is_kept() {
    let (server, space, plain) = (Moto::start(), Workspace::new(), estimate_table(&panel()));
    space.csv("whole.csv", &panel());
    server.put("bucket/whole%20panel.csv", &fs::read(space.path("whole.csv")).unwrap());
    for period in 0..PERIODS {
        space.parquet("part.parquet", &panel().filter(|row| row % PERIODS == period));
        server.put(&format!("bucket/d/wave={period}/part.parquet"), &fs::read(space.path("part.parquet")).unwrap());
    }
    server.put("bucket/d/_SUCCESS", b"");
    server.put("bucket/d2/broken.parquet", b"PAR1 and no more");
    let estimate = |data: &str| {
        space.write("pipeline.yaml", pipeline(data));
        call_with_s3(&space, &server.endpoint(), &CREDENTIALS, &RUN)
    };
    for data in
        ["s3://bucket/whole panel.csv", "s3://bucket/d/*/*.parquet", "s3://bucket/d/", "s3://bucket/d, where: wave < 9"]
    {
        let run = estimate(data);
        assert_same(&run, &plain, data);
        let manifest = space.read("out/manifest.json");
        assert!(manifest.contains("s3://bucket/"), "{manifest}");
        [run.stdout, run.stderr, manifest, space.read("out/report.html")]
            .iter()
            .for_each(|text| assert_no_secret(text));
    }

    let verify = || call_with_s3(&space, &server.endpoint(), &CREDENTIALS, &["verify", "out"]);
    verify().ok();
    space.parquet("part.parquet", &panel().filter(|row| row % PERIODS == 0 && row > 0));
    server.put("bucket/d/wave=0/part.parquet", &fs::read(space.path("part.parquet")).unwrap());
    verify().fails(5, &[]);

    estimate("s3://bucket/d2").fails(3, &["s3://bucket/d2/broken.parquet"]);
    estimate("s3://bucket/absent").fails(3, &["no data file", "s3://bucket/absent"]);
    estimate("s3://no-bucket/d").fails(3, &["NoSuchBucket"]);
}

/// Runs against a server that refuses every request and echoes it, as S3 does a bad signature. Returns the requests.
fn refused(credentials: &[(&str, &str)]) -> (Run, String) {
    let (listener, (sender, requests)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let request = lines.collect::<Vec<_>>().join("\n");
            let status = if request.starts_with("HEAD") { "404 Not Found" } else { "403 Forbidden" };
            let body = format!("<Error><Code>AccessDenied</Code><Request>{request}</Request></Error>");
            _ = sender.send(request);
            _ = write!(
                stream,
                "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
        }
    });
    let space = Workspace::new();
    space.write("pipeline.yaml", pipeline("s3://bucket/d"));
    (call_with_s3(&space, &endpoint, credentials, &RUN), requests.try_iter().collect())
}

#[test]
fn a_refusal_shows_its_code_and_not_the_echoed_keys() {
    let (run, requests) = refused(&CREDENTIALS);
    assert!(requests.contains(CREDENTIALS[0].1) && requests.contains(CREDENTIALS[2].1), "{requests}");
    assert_no_secret(&run.fails(3, &["s3://bucket/d", "AccessDenied"]).stderr);
}

#[test]
fn without_keys_requests_are_unsigned_and_no_credentials_are_sought() {
    let (run, requests) = refused(&[]);
    run.fails(3, &["unsigned", "AWS_ACCESS_KEY_ID"]);
    assert!(
        requests.contains("/bucket") && !requests.contains("authorization") && !requests.contains("/latest"),
        "{requests}"
    );
}
