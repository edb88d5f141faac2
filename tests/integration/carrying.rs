//! Requests and responses cross the proxy unchanged, and failures are told as failures.

use std::{
    io::Write,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::harness::{ACME, App, Project, Proxy, RUNTIME, WEBSOCKET};

fn serve(app: App, config: &str) -> Proxy {
    Project::before(app, &format!("tenants = [{{ id = \"acme\" }}]\n{config}")).serve()
}

/// Gives each request this answer, and then closes.
fn answering(answer: &'static str) -> App {
    App::raw(move |mut proxy| {
        if proxy.head().is_ok() {
            proxy.write(answer);
        }
    })
}

#[test]
fn the_target_keeps_its_bytes() {
    let proxy = serve(App::echo(), "");
    for target in [
        "/files/%2F/x",
        "/app//graphql",
        "/?a=1;b=2",
        "/a/../b",
        "/?",
        "/a%zz",
        "/?q={a:[1]}|^",
        "/caf\u{e9}",
        "//x",
    ] {
        assert_eq!(proxy.get(ACME, target).seen().line, format!("GET {target}"));
    }
    assert_eq!(proxy.connect().request("OPTIONS", ACME, "*", &[], "").seen().line, "OPTIONS *");
    assert_eq!(proxy.connect().request("PROPFIND", ACME, "/", &[], "<a/>").seen().body, "<a/>");
}

#[test]
fn repeated_lines_keep_their_order_and_hop_lines_go() {
    let answer = "HTTP/1.1 200 OK\r\nSet-Cookie: c=3\r\nConnection: close, X-Hop\r\nSet-Cookie: a=1\r\nX-Hop: 1\r\n\
                  Keep-Alive: timeout=5\r\nSet-Cookie: b=2\r\n\r\nuntil the end";
    let reply = serve(answering(answer), "").get(ACME, "/");
    assert_eq!(reply.lines("set-cookie"), ["c=3", "a=1", "b=2"]);
    assert_eq!([reply.header("x-hop"), reply.header("keep-alive"), reply.header("connection")], [None; 3]);
    assert_eq!(reply.body, "until the end");
}

#[test]
fn responses_without_a_body_leave_the_connection_usable() {
    let app = App::raw(|mut proxy| {
        while let Ok(request) = proxy.head() {
            proxy.write(match &*request.line {
                "HEAD / HTTP/1.1" => "HTTP/1.1 200 OK\r\nContent-Length: 1234\r\n\r\n",
                "GET /same HTTP/1.1" => "HTTP/1.1 304 Not Modified\r\nETag: \"1\"\r\n\r\n",
                _ => "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok",
            });
        }
    });
    let proxy = serve(app, "");
    let mut client = proxy.connect();
    assert_eq!(client.request("HEAD", ACME, "/", &[], "").header("content-length"), Some("1234"));
    assert_eq!(client.get(ACME, "/same").status, 304);
    assert_eq!(client.get(ACME, "/").body, "ok");
}

#[test]
fn http_1_0_and_pipelined_requests_are_served() {
    let proxy = serve(App::echo(), "");
    assert_eq!(
        proxy.connect().write("GET / HTTP/1.0\r\nX-Tenant-ID: acme\r\n\r\n").reply().outcome(),
        "acme"
    );
    let mut client = proxy.connect();
    client
        .write(format!("GET / HTTP/1.1\r\nHost: {ACME}\r\n\r\nGET / HTTP/1.1\r\nHost: example.test\r\n\r\n"));
    assert_eq!([client.reply().outcome(), client.reply().outcome()], ["acme", "(central)"]);
}

#[test]
fn each_part_of_an_event_stream_arrives_before_the_next_is_sent() {
    let (go, gone) = std::sync::mpsc::channel();
    let gone = std::sync::Mutex::new(gone);
    let app = App::raw(move |mut proxy| {
        proxy.head().unwrap();
        proxy.write("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream; charset=utf-8\r\nTransfer-Encoding: chunked\r\n\r\n");
        while gone.lock().unwrap().recv() == Ok(()) {
            proxy.write("9\r\ndata: 1\n\n\r\n");
        }
    });
    let proxy = serve(app, "");
    let mut client = proxy.connect();
    assert_eq!(client.write(format!("GET / HTTP/1.1\r\nHost: {ACME}\r\n\r\n")).head().unwrap().status, 200);
    for _ in 0..2 {
        go.send(()).unwrap();
        assert_eq!(client.chunk().unwrap().unwrap(), b"data: 1\n\n");
    }
}

#[test]
fn only_websocket_is_upgraded() {
    let proxy = serve(App::tunnelling(), "");
    let mut client = proxy.connect();
    assert_eq!(client.request("GET", ACME, "/", &WEBSOCKET, "").status, 101);
    assert_eq!(client.write("ping").bytes(4).unwrap(), b"ping");
    assert_eq!(proxy.get(ACME, "/").outcome(), "upstream_unavailable");

    let offer = ["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAEAAEAA"];
    let seen = serve(App::echo(), "").get_with(ACME, "/", &offer).seen();
    assert_eq!([seen.header("upgrade"), seen.header("http2-settings"), seen.header("connection")], [None; 3]);
}

#[test]
fn forwarding_headers_are_believed_from_trusted_proxies_alone() {
    let sent = [
        "X-Forwarded-For: 192.0.2.1",
        "X-Forwarded-Proto: https",
        "X-Real-IP: 192.0.2.1",
        "X_Forwarded_For: 1.1.1.1",
    ];
    let names = ["x-forwarded-for", "x-forwarded-proto", "x-real-ip", "x_forwarded_for"];
    let seen = serve(App::echo(), "").get_with(ACME, "/", &sent).seen();
    assert_eq!(names.map(|name| seen.header(name)), [Some("127.0.0.1"), Some("http"), None, None]);
    let seen =
        serve(App::echo(), "server.trusted_proxies = [\"127.0.0.0/8\"]").get_with(ACME, "/", &sent).seen();
    assert_eq!(
        names.map(|name| seen.header(name)),
        [Some("192.0.2.1, 127.0.0.1"), Some("https"), Some("192.0.2.1"), None]
    );
}

#[test]
fn a_request_id_passes_through_or_is_made() {
    let proxy = serve(App::echo(), "");
    let trace = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    let seen = proxy.get_with(ACME, "/", &["X-Request-ID: mine", &format!("traceparent: {trace}")]).seen();
    assert_eq!([seen.header("x-request-id"), seen.header("traceparent")], [Some("mine"), Some(trace)]);
    let [first, second] = [proxy.get(ACME, "/"), proxy.get(ACME, "/")];
    assert_eq!(first.header("x-request-id"), first.seen().header("x-request-id"));
    assert_ne!(first.header("x-request-id"), second.header("x-request-id"));
}

#[test]
fn a_body_that_the_app_breaks_off_never_looks_complete() {
    for answer in [
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nab",
    ] {
        let proxy = serve(answering(answer), "");
        for version in ["1.1", "1.0"] {
            let reply =
                proxy.connect().write(format!("GET / HTTP/{version}\r\nHost: {ACME}\r\n\r\n")).try_reply();
            assert!(reply.is_err(), "{version}: {reply:?}");
        }
    }
}

#[test]
fn large_bodies_arrive_whole_and_in_order_on_one_connection() {
    fn content(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
        bytes
    }
    let app = App::raw(|mut proxy| {
        while let Ok(request) = proxy.head() {
            let [said, sent] = ["said", "sent"].map(|name| request.header(name).unwrap().parse().unwrap());
            proxy.write(format!("HTTP/1.1 200 OK\r\nContent-Length: {said}\r\n\r\n")).write(content(sent));
            if sent < said {
                break;
            }
        }
    });
    let (proxy, lengths) = (serve(app, ""), [5_000_001, 7, 131_072, 1 << 20, 131_071, 300_000]);
    let mut client = proxy.connect();
    let ask = |said, sent| format!("GET / HTTP/1.1\r\nHost: {ACME}\r\nSaid: {said}\r\nSent: {sent}\r\n\r\n");
    client.write(lengths.map(|length| ask(length, length)).concat());
    for length in lengths {
        client.head().unwrap();
        assert!(client.bytes(length).unwrap() == content(length), "{length}");
    }
    assert!(client.write(ask(2_000_000, 1_999_999)).try_reply().is_err());
}

#[test]
fn a_response_with_unclear_framing_is_refused() {
    for answer in [
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 200 OK\r\nContent-Length: +2\r\n\r\nab",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\nab",
        "hello\r\n\r\n",
    ] {
        assert_eq!(serve(answering(answer), "").get(ACME, "/").outcome(), "upstream_unavailable", "{answer}");
    }
}

#[test]
fn bytes_after_a_response_never_become_the_next_tenants_answer() {
    let app = App::raw(|mut proxy| {
        while proxy.head().is_ok() {
            proxy.write("HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nownHTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray");
        }
    });
    let proxy = serve(app, "server.workers = 1");
    for _ in 0..5 {
        assert_eq!(proxy.get(ACME, "/").body, "own");
    }
}

#[test]
fn after_a_silent_close_a_get_is_retried_and_a_post_is_not() {
    let posts = Arc::new(AtomicUsize::new(0));
    let counted = posts.clone();
    let app = App::raw(move |mut proxy| {
        for answers in [true, false] {
            let Ok(request) = proxy.head() else { return };
            counted.fetch_add(request.line.starts_with("POST").into(), SeqCst);
            if answers {
                proxy.write("HTTP/1.1 204 No Content\r\n\r\n");
            }
        }
    });
    let proxy = serve(app, "upstreams.default.idle_timeout = \"1m\"");
    let mut client = proxy.connect();
    assert_eq!([client.get(ACME, "/").status, client.get(ACME, "/").status], [204, 204]);
    assert_eq!(proxy.metric("tenantry_upstream_retries_total"), Some(1));
    assert_eq!(client.request("POST", ACME, "/", &[], "").status, 502);
    assert_eq!(posts.load(SeqCst), 1);
}

#[test]
fn a_large_cookie_passes_and_http_2_crumbs_are_joined() {
    let (proxy, large) = (serve(App::echo(), ""), format!("a={}", "x".repeat(20_000)));
    assert_eq!(
        proxy.get_with(ACME, "/", &[&format!("Cookie: {large}")]).seen().header("cookie"),
        Some(&*large)
    );
    let body = RUNTIME.block_on(async {
        let stream = TokioIo::new(tokio::net::TcpStream::connect(proxy.address).await.unwrap());
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
        tokio::spawn(connection);
        let request =
            http::Request::get(format!("http://{ACME}/")).header("cookie", &large).header("cookie", "b=2");
        let response = sender.send_request(request.body(Empty::<Bytes>::new()).unwrap()).await.unwrap();
        response.collect().await.unwrap().to_bytes()
    });
    assert!(String::from_utf8_lossy(&body).contains(&format!(r#"["cookie","{large}; b=2"]"#)));
}

#[test]
fn an_early_answer_reaches_a_client_that_is_still_uploading() {
    let proxy = serve(answering("HTTP/1.1 401 Unauthorized\r\nContent-Length: 2\r\n\r\nno"), "");
    for _ in 0..5 {
        let mut client = proxy.connect();
        client.write(format!("POST / HTTP/1.1\r\nHost: {ACME}\r\nContent-Length: {}\r\n\r\n", 32 << 20));
        // As most clients do, this one reads only once it has sent everything.
        client.0.get_mut().write_all(&vec![0; 32 << 20]).unwrap();
        assert_eq!(client.reply().status, 401);
    }
}

#[test]
fn a_chunked_upload_is_streamed_or_given_a_length() {
    for (config, framing) in
        [("", [None, Some("chunked")]), ("upstreams.default.buffer_requests = \"1MiB\"", [Some("5"), None])]
    {
        let proxy = serve(App::echo(), config);
        let mut client = proxy.connect();
        client.write(format!(
            "POST / HTTP/1.1\r\nHost: {ACME}\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n"
        ));
        assert_eq!(client.reply().status, 100);
        let seen = client.write("2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n").reply().seen();
        assert_eq!([seen.header("content-length"), seen.header("transfer-encoding")], framing);
        assert_eq!(seen.body, "hello");
    }
}

#[test]
fn a_request_with_two_framings_cannot_hide_another() {
    let proxy = serve(App::echo(), "");
    let mut client = proxy.connect();
    client.write(format!("POST / HTTP/1.1\r\nHost: {ACME}\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n"));
    let reply = client.reply();
    assert!(reply.status == 400 || reply.seen().body == "hello", "{reply:?}");
    let headers = ["Connection: Content-Length"];
    assert_eq!(proxy.connect().request("GET", ACME, "/", &headers, "GET /hidden").seen().body, "GET /hidden");
}

#[test]
fn a_slow_upload_that_keeps_moving_outlasts_every_timeout() {
    let proxy =
        serve(App::echo(), "limits.client_timeout = \"2s\"\nupstreams.default.response_timeout = \"2s\"");
    let mut client = proxy.connect();
    client.write(format!("PUT / HTTP/1.1\r\nHost: {ACME}\r\nContent-Length: 30\r\n\r\n"));
    for _ in 0..30 {
        std::thread::sleep(Duration::from_millis(100));
        client.write("x");
    }
    assert_eq!(client.reply().seen().body.len(), 30);
}

#[test]
fn a_tenant_and_the_central_site_go_to_their_own_pools() {
    let [europe, site] = [
        "HTTP/1.1 201 Created\r\nContent-Length: 0\r\n\r\n",
        "HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n",
    ]
    .map(answering);
    let proxy = Project::new(&format!(
        r#"tenants = [{{ id = "acme" }}, {{ id = "globex", upstream = "eu" }}]
           tenancy.central_upstream = "site"
           upstreams = {{ eu.servers = ["http://127.0.0.1:1", {:?}], site.servers = [{:?}] }}"#,
        europe.url(),
        site.url()
    ))
    .serve();
    assert_eq!(
        [ACME, "globex.example.test", "example.test"].map(|host| proxy.get(host, "/").status),
        [200, 201, 202]
    );
}
