//! Every example runs: the files in `pipelines/`, and the pipelines printed in the manual.

use std::fs;
use std::path::Path;

use crate::support::{Run, Table, Workspace, files_in, repository};

/// The fenced YAML blocks that are whole pipelines, each with the number of its first line.
fn pipelines_in(markdown: &str) -> Vec<(usize, String)> {
    let mut lines = markdown.lines().zip(1..);
    let mut found = Vec::new();
    while let Some((_, fence)) = lines.find(|(line, _)| line.trim() == "```yaml") {
        let body: Vec<&str> = lines.by_ref().map(|(line, _)| line).take_while(|line| line.trim() != "```").collect();
        let first_key = body.iter().map(|line| line.trim()).find(|line| !line.is_empty() && !line.starts_with('#'));
        if first_key.is_some_and(|line| line.starts_with("data:")) {
            found.push((fence + 1, body.join("\n") + "\n"));
        }
    }
    found
}

/// Runs a pipeline as though it were a file in `pipelines/`.
fn run_beside_the_examples(yaml: &str) -> Run {
    let space = Workspace::new();
    std::os::unix::fs::symlink(repository("sample_data"), space.path("sample_data")).unwrap();
    space.write("pipelines/example.yaml", yaml);
    space.run_file(Path::new("pipelines/example.yaml"), &[])
}

fn assert_all_succeed(runs: Vec<(String, Run)>) {
    assert!(!runs.is_empty(), "no examples found");
    let failed = runs.iter().filter(|(_, run)| run.code != 0);
    let failed: Vec<_> =
        failed.map(|(place, run)| format!("{place}: exit code {}\n{}", run.code, run.stderr)).collect();
    assert!(failed.is_empty(), "{} of {} examples fail\n{}", failed.len(), runs.len(), failed.join("\n"));
}

#[test]
fn the_example_pipelines_meet_their_expectations() {
    let run = |file: &Path| {
        assert!(fs::read_to_string(file).unwrap().contains("\nexpect:"), "{} expects nothing", file.display());
        (file.display().to_string(), Workspace::new().run_file(file, &[]))
    };
    assert_all_succeed(files_in(&repository("pipelines"), "yaml").iter().map(|file| run(file)).collect());
}

#[test]
fn the_pipelines_in_the_manual_run() {
    let mut runs = Vec::new();
    for page in [repository("README.md")].into_iter().chain(files_in(&repository("docs"), "md")) {
        for (line, yaml) in pipelines_in(&fs::read_to_string(&page).unwrap()) {
            runs.push((format!("{}:{line}", page.display()), run_beside_the_examples(&yaml)));
        }
    }
    assert_all_succeed(runs);
}

#[test]
fn only_whole_pipelines_are_taken_from_a_page() {
    let page = "```yaml\nmodels: {}\n```\ntext\n```yaml\n# A comment.\ndata: {}\n```\n```sh\ndata: no\n```\n";
    assert_eq!(pipelines_in(page), [(6, "# A comment.\ndata: {}\n".to_owned())]);
}

#[test]
fn the_main_job_prints_the_employment_table() {
    let run = Workspace::new().run_file(&repository("pipelines/employment.yaml"), &[]);
    let printed: Vec<f64> = run.ok().stdout.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    for figure in [-0.364, -0.368, -0.417, -0.342] {
        assert!(printed.iter().any(|value| (value - figure).abs() <= 5.1e-4), "no {figure} in\n{}", run.stdout);
    }
    assert!(run.stdout.contains("24.661"), "{}", run.stdout);
}

#[test]
fn the_simulated_sample_is_what_its_command_makes() {
    let readme = fs::read_to_string(repository("sample_data/README.md")).unwrap();
    let command = readme.lines().find_map(|line| line.strip_prefix("panelmill ")).unwrap();
    let space = Workspace::new();
    space.call(&command.split(' ').collect::<Vec<_>>()).ok();
    let file = "sample_data/simulated.parquet";
    assert!(Table::read(space.path(file)) == Table::read(repository(file)), "make {file} again");
}
