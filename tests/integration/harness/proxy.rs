//! A running node.

use std::{
    fs::File,
    net::SocketAddr,
    process::{Child, Command},
};

use rustix::process::{Pid, Signal, kill_process};

use super::{Client, Project, Reply, wait_for, wait_until};

pub struct Proxy {
    pub project: Project,
    /// The first plain listener.
    pub address: SocketAddr,
    pub admin: SocketAddr,
    process: Child,
    output: String,
}

impl Proxy {
    pub fn start(project: &Project, mut command: Command) -> Self {
        let output = format!("node-{}.log", fastrand::u64(..));
        let file = File::create(project.path(&output)).unwrap();
        let process = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        let unknown = ([0; 4], 0).into();
        let mut proxy = Self { project: project.clone(), address: unknown, admin: unknown, process, output };
        proxy.address = proxy.announced("  listening on http://");
        proxy.admin = proxy.announced("admin listening on http://");
        proxy
    }

    /// The address that follows `words` in the output, such as `listening on https://`.
    pub fn announced(&mut self, words: &str) -> SocketAddr {
        wait_for("the node listens", || {
            assert!(self.process.try_wait().unwrap().is_none(), "the node has ended");
            self.output().split_once(words)?.1.split_once('\n')?.0.parse().ok()
        })
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address)
    }

    pub fn get(&self, host: &str, target: &str) -> Reply {
        self.connect().get(host, target)
    }

    pub fn get_with(&self, host: &str, target: &str, headers: &[&str]) -> Reply {
        self.connect().request("GET", host, target, headers, "")
    }

    /// Waits until a request for `host` has this [`Reply::outcome`].
    #[track_caller]
    pub fn await_outcome(&self, host: &str, outcome: &str) {
        wait_until(&format!("{host} gives {outcome}"), || self.get(host, "/").outcome() == outcome);
    }

    /// A request to the admin listener, with the token.
    pub fn api(&self, method: &str, target: &str, body: &str) -> Reply {
        let headers =
            ["Authorization: Bearer the-admin-token-of-the-tests", "Content-Type: application/json"];
        Client::connect(self.admin).request(method, "admin", target, &headers, body)
    }

    /// The value of a series such as `tenantry_refusals_total{code="overloaded"}`, if it is a whole number.
    pub fn metric(&self, series: &str) -> Option<u64> {
        let metrics = Client::connect(self.admin).get("admin", "/metrics").body;
        metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    /// Standard output and error so far.
    pub fn output(&self) -> String {
        self.project.read(&self.output)
    }

    #[track_caller]
    pub fn await_output(&self, words: &str) {
        wait_until(&format!("the node says {words:?}"), || self.output().contains(words));
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    /// Swaps the config, and waits until the node has.
    pub fn reload(&self, config: &str) {
        let reloads = || self.output().matches("reloaded the config").count();
        let before = reloads();
        self.project.configure(config);
        self.signal(Signal::HUP);
        wait_until("the config is reloaded", || reloads() > before);
    }

    /// Waits for the process to end, and returns its exit status.
    pub fn ended(&mut self) -> Option<i32> {
        wait_for("the node ends", || self.process.try_wait().unwrap()).code()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
        if std::thread::panicking() {
            eprintln!("the node's output:\n{}", self.output());
        }
    }
}
