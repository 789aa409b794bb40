//! libpq's `sslmode` and certificate options, on rustls.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;
use x509_cert::{
    Certificate,
    der::{Decode, Encode, oid::db::rfc4519::COMMON_NAME},
    ext::pkix::SubjectAltName,
};

use super::url::invalid;
use crate::error::{Error, ErrorKind, Result};

pub(super) struct TlsOptions {
    pub(super) mode: Option<String>,
    pub(super) root_certificates: Option<String>,
    pub(super) certificate: Option<String>,
    pub(super) key: Option<String>,
    /// Every host is a Unix socket, where libpq ignores `sslmode`.
    pub(super) local: bool,
}

impl TlsOptions {
    /// The modes to try in turn, and the connector.
    pub(super) fn connector(&self) -> Result<(&'static [SslMode], MakeRustlsConnect)> {
        let system = self.root_certificates.as_deref() == Some("system");
        let mode = self.mode.as_deref().unwrap_or(if system { "verify-full" } else { "prefer" });
        let mut attempts: &[SslMode] = match mode {
            "disable" => &[SslMode::Disable],
            "allow" => &[SslMode::Disable, SslMode::Require],
            "prefer" => &[SslMode::Prefer],
            "require" | "verify-ca" | "verify-full" => &[SslMode::Require],
            _ => {
                return Err(invalid(
                    "`sslmode` must be disable, allow, prefer, require, verify-ca or verify-full",
                ));
            }
        };
        if system && mode != "verify-full" {
            return Err(invalid("sslrootcert=system needs sslmode=verify-full"));
        }
        if self.local {
            attempts = &[SslMode::Disable];
        }
        let roots =
            if attempts == [SslMode::Require] { self.roots(system, mode != "require")? } else { None };
        // ring builds in seconds but has no post-quantum key exchange; an application can install a provider that does.
        #[allow(deprecated)]
        let provider = crypto::CryptoProvider::get_default()
            .cloned()
            .unwrap_or_else(|| Arc::new(crypto::ring::default_provider()));
        let verifier =
            Verifier::new(roots, mode == "verify-full", provider.signature_verification_algorithms);
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(invalid)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match (&self.certificate, &self.key) {
            (None, None) => config.with_no_client_auth(),
            (Some(certificate), Some(key)) => {
                let key = PrivateKeyDer::from_pem_file(key)
                    .map_err(|error| unreadable("sslkey", key.as_ref(), error))?;
                config
                    .with_client_auth_cert(certificates("sslcert", certificate.as_ref())?, key)
                    .map_err(invalid)?
            }
            _ => return Err(invalid("`sslcert` and `sslkey` go together")),
        };
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok((attempts, MakeRustlsConnect::new(config)))
    }

    /// As in libpq, `require` checks the chain too if there is a root certificate.
    fn roots(&self, system: bool, needed: bool) -> Result<Option<Vec<CertificateDer<'static>>>> {
        if system {
            return Ok(Some(rustls_native_certs::load_native_certs().certs));
        }
        let usual = || {
            std::env::home_dir().map(|home| home.join(".postgresql/root.crt")).filter(|file| file.exists())
        };
        match self.root_certificates.as_ref().map(PathBuf::from).or_else(usual) {
            Some(file) => certificates("sslrootcert", &file).map(Some),
            None if needed => Err(invalid(
                "this `sslmode` needs sslrootcert=FILE, sslrootcert=system or ~/.postgresql/root.crt",
            )),
            None => Ok(None),
        }
    }
}

fn certificates(option: &str, file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unreadable(option, file, "it holds no PEM certificate")),
        found => found.map_err(|error| unreadable(option, file, error)),
    }
}

fn unreadable(option: &str, file: &Path, cause: impl std::fmt::Display) -> Error {
    ErrorKind::InvalidInput.error(format_args!("cannot read {option} {file:?}: {cause}"))
}

#[derive(Debug)]
struct Verifier {
    roots: Option<(Vec<CertificateDer<'static>>, RootCertStore)>,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn new(
        roots: Option<Vec<CertificateDer<'static>>>,
        check_name: bool,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        let roots = roots.map(|certificates| {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(certificates.iter().cloned());
            (certificates, store)
        });
        Self { roots, check_name, algorithms }
    }
}

fn parse(certificate: &CertificateDer<'_>) -> Result<Certificate, rustls::Error> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

/// libpq falls back on the common name of a certificate that has no alternative names.
fn has_common_name(certificate: &Certificate, host: &ServerName<'_>) -> bool {
    let body = &certificate.tbs_certificate;
    let host = host.to_str();
    let mut attributes = body.subject.0.iter().flat_map(|part| part.0.iter());
    matches!(body.get::<SubjectAltName>(), Ok(None))
        && attributes
            .any(|name| name.oid == COMMON_NAME && name.value.value().eq_ignore_ascii_case(host.as_bytes()))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some((roots, store)) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(certificate)?;
        let details = parse(certificate)?;
        if roots.contains(certificate) {
            // A self-signed certificate that is its own root. rustls would refuse an authority as a server.
            let validity = details.tbs_certificate.validity;
            let valid = validity.not_before.to_unix_duration().as_secs()
                ..=validity.not_after.to_unix_duration().as_secs();
            if !valid.contains(&now.as_secs()) {
                return Err(CertificateError::Expired.into());
            }
        } else {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                store,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        if self.check_name && !has_common_name(&details, host) {
            verify_server_name(&parsed, host)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        // Going by the bare key lets `require` work with the X.509 version 1 certificates that rustls cannot parse.
        let key = parse(certificate)?.tbs_certificate.subject_public_key_info.to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
