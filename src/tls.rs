//! TLS for listeners and clients. Files are read for each new connection, so that a rotated
//! certificate, key or CA needs no restart. The trace exporter alone reads them once.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier},
};

use crate::net::Handshake;

/// A certificate chain and its key, both PEM.
#[derive(Clone)]
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Identity {
    fn load(&self) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
        let key = PrivateKeyDer::from_pem_file(&self.key)
            .with_context(|| format!("cannot read a private key from {}", self.key.display()))?;
        Ok((certificates(&self.cert)?, key))
    }

    fn mismatch(&self) -> String {
        format!("cannot use {} with the key {}", self.cert.display(), self.key.display())
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read certificates from {}", path.display()))?;
    ensure!(!found.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(found)
}

fn add_roots(roots: &mut RootCertStore, path: &Path) -> Result<()> {
    let (added, _) = roots.add_parsable_certificates(certificates(path)?);
    ensure!(added > 0, "{} holds no usable CA certificate", path.display());
    Ok(())
}

/// Puts an error of rustls in words, going by its name. fred passes on no more than that.
pub fn explain(error: &str) -> String {
    const VERSION_1: &str =
        "a certificate is X.509 version 1; issue it again as version 3, with a subjectAltName";
    const WORDS: [(&str, &str); 6] = [
        ("UnsupportedCertVersion", VERSION_1),
        ("NotValidForName", "invalid peer certificate: it is not for the name that was dialled"),
        ("Expired", "invalid peer certificate: it has expired"),
        ("InvalidCertificate", "invalid peer certificate"),
        ("AlertReceived", "the server has refused the handshake"),
        ("InvalidMessage", "the server does not speak TLS"),
    ];
    match WORDS.into_iter().find(|(name, _)| error.contains(name)) {
        Some((_, words)) => format!("{words} ({error})"),
        None => error.into(),
    }
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but needs no CMake to build")]
fn provider() -> crypto::CryptoProvider {
    crypto::ring::default_provider()
}

/// Makes ring the provider for libraries that set up TLS themselves.
pub fn install_provider() {
    _ = provider().install_default();
}

pub struct ServerTls {
    identity: Identity,
    /// Clients must show a certificate from this CA.
    client_ca: Option<PathBuf>,
    /// And that certificate must be for this name.
    client_name: Option<ServerName<'static>>,
    /// The files as last read, and the last good configuration.
    loaded: Mutex<(Vec<Vec<u8>>, Arc<ServerConfig>)>,
}

impl ServerTls {
    pub fn new(
        identity: Identity,
        client_ca: Option<PathBuf>,
        client_name: Option<String>,
    ) -> Result<Self> {
        let contents = Self::contents(&identity, client_ca.as_deref());
        let loaded = Mutex::new((contents, Self::build(&identity, client_ca.as_deref())?));
        let client_name = client_name.map(ServerName::try_from).transpose();
        let client_name = client_name.context("the client's name is no DNS name or IP address")?;
        Ok(Self { identity, client_ca, client_name, loaded })
    }

    fn contents(identity: &Identity, client_ca: Option<&Path>) -> Vec<Vec<u8>> {
        let paths = [identity.cert.as_path(), &identity.key].into_iter().chain(client_ca);
        paths.map(|path| std::fs::read(path).unwrap_or_default()).collect()
    }

    fn build(identity: &Identity, client_ca: Option<&Path>) -> Result<Arc<ServerConfig>> {
        let verifier = match client_ca {
            Some(path) => {
                let mut roots = RootCertStore::empty();
                add_roots(&mut roots, path)?;
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider().into())
                    .build()?
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let (chain, key) = identity.load()?;
        let mut config = ServerConfig::builder_with_provider(provider().into())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)
            .with_context(|| identity.mismatch())?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Arc::new(config))
    }

    /// The configuration for a new connection. Files caught in mid-rotation leave the last good one.
    pub fn config(&self) -> Arc<ServerConfig> {
        let contents = Self::contents(&self.identity, self.client_ca.as_deref());
        let mut loaded = self.loaded.lock();
        if loaded.0 != contents {
            loaded.0 = contents;
            match Self::build(&self.identity, self.client_ca.as_deref()) {
                Ok(config) => {
                    tracing::info!("reloaded the gRPC certificates");
                    loaded.1 = config;
                }
                Err(error) => {
                    tracing::warn!(
                        cause = format!("{error:#}"),
                        "keeping the old gRPC certificates"
                    );
                }
            }
        }
        loaded.1.clone()
    }

    /// Checks the name in a client's certificate, which the handshake does not.
    pub fn check_client(&self, chain: Option<&[CertificateDer]>) -> Result<()> {
        if let Some(name) = &self.client_name {
            let own = chain.and_then(<[_]>::first).context("the client showed no certificate")?;
            verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        }
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct ClientTls {
    /// Trusted beside the system's roots; by the gRPC trace exporter, in their place.
    pub ca: Option<PathBuf>,
    pub identity: Option<Identity>,
    /// The name to ask for, in place of the host dialled.
    pub name: Option<String>,
    /// Accepted beside the name dialled: Cluster nodes and Sentinels announce bare addresses.
    pub other_names: Vec<String>,
    /// Accept a trusted certificate for any name.
    pub any_name: bool,
}

impl ClientTls {
    /// What a handshake with `host` needs. `protocols` are offered through ALPN.
    pub fn connector(&self, host: &str, protocols: &[&[u8]]) -> Result<Handshake> {
        let name = ServerName::try_from(self.name.as_deref().unwrap_or(host).to_owned())?;
        let mut config = self.config()?;
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        Ok((Arc::new(config).into(), name))
    }

    pub fn config(&self) -> Result<ClientConfig> {
        static SYSTEM: std::sync::LazyLock<RootCertStore> = std::sync::LazyLock::new(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots
        });
        let mut roots = SYSTEM.clone();
        if let Some(path) = &self.ca {
            add_roots(&mut roots, path)?;
        }
        let names = self.other_names.iter().filter_map(|name| name.clone().try_into().ok());
        let verifier = Verifier {
            roots,
            pinned: self.ca.as_deref().map(certificates).transpose()?.unwrap_or_default(),
            other_names: (!self.any_name).then(|| names.collect()),
            algorithms: provider().signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider().into())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        match &self.identity {
            Some(identity) => {
                let (chain, key) = identity.load()?;
                let config = builder.with_client_auth_cert(chain, key);
                config
                    .map_err(|error| anyhow!(explain(&error.to_string())))
                    .with_context(|| identity.mismatch())
            }
            None => Ok(builder.with_no_client_auth()),
        }
    }
}

/// rustls's own checks, with a choice of names.
#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    /// The certificates of the CA file.
    pinned: Vec<CertificateDer<'static>>,
    /// `None` accepts any name.
    other_names: Option<Vec<ServerName<'static>>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        dialled: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let parsed = ParsedCertificate::try_from(own)?;
        let (roots, algorithms) = (&self.roots, self.algorithms.all);
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            roots,
            intermediates,
            now,
            algorithms,
        ) {
            // `openssl req -x509` makes a CA. As in Go, one that is itself trusted may serve. Its
            // dates have been checked before this error arises.
            Err(error)
                if error.to_string().contains("CaUsedAsEndEntity") && self.pinned.contains(own) => {
            }
            chain => chain?,
        }
        if let Some(others) = &self.other_names
            && !others.iter().any(|name| verify_server_name(&parsed, name).is_ok())
        {
            verify_server_name(&parsed, dialled)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, cert, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, cert, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
