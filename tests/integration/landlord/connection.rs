//! Landlord URLs as hosted providers print them.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::{native, outcome};
use crate::harness::{Cluster, Project, Ran};

fn named(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = named(name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

fn issue(name: &str, authority: &CertifiedIssuer<'_, KeyPair>) -> (String, String) {
    let key = KeyPair::generate().unwrap();
    (named(name).signed_by(&key, authority).unwrap().pem(), key.serialize_pem())
}

fn explain(project: &Project, url: &str) -> Ran {
    project.configure(&format!("landlord.url = '{url}'"));
    project.run(&["explain", "http://acme.example.test/"])
}

#[test]
fn tls_modes_check_what_libpq_checks() {
    let cluster = Cluster::new();
    let database = cluster.database();
    native(&database, "");
    let (project, ca) = (Project::new(""), authority("ca.test"));
    let url = |login: &str, host: &str, query: &str| {
        format!("postgresql://{login}@{host}:{}/{}?{query}", cluster.port, database.name)
    };
    explain(&project, &url("postgres", "127.0.0.1", "sslmode=require")).fails(1, "does not support TLS");

    database.sql("CREATE ROLE app LOGIN SUPERUSER PASSWORD 'p@ss/w#rd'; CREATE ROLE node LOGIN SUPERUSER");
    cluster.stop();
    let (certificate, key) = issue("localhost", &ca);
    let data = cluster.folder.join("data");
    for (name, content) in [
        ("server.crt", &*certificate),
        ("server.key", &key),
        ("ca.crt", &ca.pem()),
        ("postgresql.auto.conf", "ssl = on\nssl_ca_file = 'ca.crt'\n"),
        (
            "pg_hba.conf",
            "local all all trust\nhostssl all node 127.0.0.1/32 cert\nhostssl all all 127.0.0.1/32 scram-sha-256\n",
        ),
    ] {
        fs::write(data.join(name), content).unwrap();
        fs::set_permissions(data.join(name), fs::Permissions::from_mode(0o600)).unwrap();
        chown(data.join(name), Some(data.metadata().unwrap().uid()), None).unwrap();
    }
    cluster.start();
    let (certificate, key) = issue("node", &ca);
    project.write("ca.pem", ca.pem());
    project.write("other ca.pem", authority("other.test").pem());
    project.write("node.pem", certificate);
    project.write("node.key", key);

    let app = "app:p%40ss%2Fw%23rd";
    for (host, query) in [
        ("127.0.0.1", ""),
        ("127.0.0.1", "sslmode=require&channel_binding=require"),
        ("127.0.0.1", "sslmode=require&pgbouncer=true&connect_timeout=10&options=-c%20jit%3Doff"),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=ca.pem"),
        ("localhost", "sslmode=verify-full&sslrootcert=ca.pem"),
    ] {
        assert!(explain(&project, &url(app, host, query)).ok().contains("acme"));
    }
    for (host, query, code, why) in [
        ("127.0.0.1", "sslmode=verify-full&sslrootcert=ca.pem", 1, "not valid for name"),
        ("localhost", "sslmode=verify-full&sslrootcert=other%20ca.pem", 1, "UnknownIssuer"),
        ("localhost", "sslmode=require&sslrootcert=other%20ca.pem", 1, "UnknownIssuer"),
        ("localhost", "sslmode=disable", 1, "no pg_hba.conf entry"),
        ("localhost", "sslmode=verify-full&sslrootcert=missing.pem", 2, "missing.pem"),
        ("localhost", "sslmode=on", 2, "sslmode must be"),
        ("localhost", "ssl_mode=require", 2, "ssl_mode"),
    ] {
        let refused = explain(&project, &url(app, host, query));
        refused.fails(code, why);
        assert!(!refused.stderr.contains("%23rd"), "{refused:?}");
    }

    let (folder, port, name) = (cluster.folder.display(), cluster.port, &database.name);
    let encoded = folder.to_string().replace('/', "%2F");
    for url in [
        format!("postgres://postgres@/{name}?host={folder}&port={port}&sslmode=require"),
        format!("postgres:///{name}?user=postgres&host={encoded}&port={port}"),
        format!("postgres://postgres@{encoded}:{port}/{name}"),
        url("node", "localhost", "sslmode=verify-full&sslrootcert=ca.pem&sslcert=node.pem&sslkey=node.key"),
    ] {
        project.configure(&format!("landlord.url = '{url}'"));
        assert_eq!(outcome(&project.serve(), "acme.example.test"), "acme");
    }
}
