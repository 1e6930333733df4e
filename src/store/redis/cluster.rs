//! What a Redis cluster needs beyond one server: finding its nodes, and asking each shard.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::select_ok;
use redis::aio::ConnectionLike;
use redis::cluster::{ClusterClient, ClusterClientBuilder};
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    RedisResult, TlsCertificates, Value, cmd,
};

/// Hash tags whose slots are about 1,024 apart, so that each of up to 15 even shards holds one.
const LANDMARKS: [u16; 16] =
    [460, 131, 201, 311, 461, 130, 200, 51, 357, 247, 177, 426, 17, 246, 176, 427];
/// For one node, so that one which hangs leaves time for the others.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// Enough to follow a slot that moves. A failover takes longer than any request can wait.
const RETRIES: u32 = 3;
const RETRY_WAIT_MILLIS: u64 = 50;

/// The nodes of one cluster.
pub struct Cluster {
    written: Vec<ConnectionInfo>,
    /// Those that the cluster named last, for when the written ones are the ones that are down.
    learned: Mutex<Vec<ConnectionInfo>>,
    roots: Option<TlsCertificates>,
    patience: Duration,
}

/// A host and a port.
type Node = (String, u16);

/// Who holds the slots.
#[derive(Default)]
pub struct Layout {
    pub primaries: BTreeSet<Node>,
    replicas: BTreeSet<Node>,
}

impl Cluster {
    pub fn new(
        written: Vec<ConnectionInfo>,
        roots: Option<TlsCertificates>,
        patience: Duration,
    ) -> Result<Self, &'static str> {
        if written.is_empty() {
            return Err("is an empty list; add the URLs of some nodes");
        }
        if written.iter().any(|node| node.redis_settings().db() != 0) {
            return Err("a cluster has no database numbers; set `store.prefix` instead");
        }
        let cluster = Self { written, learned: Mutex::default(), roots, patience };
        cluster.client().map_err(|_| "must be TCP addresses that differ in host and port alone")?;
        Ok(cluster)
    }

    pub async fn connect(&self) -> RedisResult<ClusterConnection> {
        let mut connection = self.client()?.get_async_connection().await?;
        if let Ok(layout) = self.layout(&mut connection).await {
            let nodes = layout
                .primaries
                .into_iter()
                .chain(layout.replicas)
                .filter_map(|it| self.info_of(it));
            *self.learned.lock().unwrap_or_else(PoisonError::into_inner) = nodes.collect();
        }
        Ok(connection)
    }

    /// A node that announces no address is at the host that was asked. The cluster's own connection
    /// does not say which host that was, so the nodes that we know are then asked directly.
    pub async fn layout(&self, connection: &mut ClusterConnection) -> RedisResult<Layout> {
        let layout = Layout::of(connection, "").await?;
        if layout.primaries.iter().all(|(host, _)| !host.is_empty()) {
            return Ok(layout);
        }
        let ask = async |node: ConnectionInfo| {
            let (ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. }) =
                node.addr().clone()
            else {
                return Err((ErrorKind::Client, "a node of the cluster has no host").into());
            };
            let config = AsyncConnectionConfig::new()
                .set_connection_timeout(Some(CONNECT_TIMEOUT))
                .set_response_timeout(Some(self.patience));
            let client = Client::open(node)?;
            let mut direct = client.get_multiplexed_async_connection_with_config(&config).await?;
            Layout::of(&mut direct, &host).await
        };
        // `new` has seen to it that there is at least one.
        let tries = self.known_nodes().into_iter().map(|node| Box::pin(ask(node)));
        Ok(select_ok(tries).await?.0)
    }

    /// For a command that has no key. The cluster's own connection sends such a one to any node that
    /// answers, when it cannot reach the one that was meant.
    pub fn client_of(&self, node: Node) -> RedisResult<Client> {
        let unnamed = (ErrorKind::Client, "a node of the cluster announces no address");
        Client::open(self.info_of(node).ok_or(unnamed)?)
    }

    fn known_nodes(&self) -> Vec<ConnectionInfo> {
        let mut nodes = self.written.clone();
        for node in self.learned.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            if nodes.iter().all(|known| known.addr() != node.addr()) {
                nodes.push(node.clone());
            }
        }
        nodes
    }

    fn client(&self) -> RedisResult<ClusterClient> {
        let mut builder = ClusterClientBuilder::new(self.known_nodes())
            .connection_timeout(CONNECT_TIMEOUT)
            .response_timeout(self.patience)
            .overall_response_timeout(Some(self.patience))
            .retries(RETRIES)
            .min_retry_wait(RETRY_WAIT_MILLIS / 2)
            .max_retry_wait(RETRY_WAIT_MILLIS);
        if let Some(roots) = &self.roots {
            builder = builder.certs(roots.clone());
        }
        builder.build()
    }

    /// With the password and the TLS of the written nodes.
    fn info_of(&self, (host, port): Node) -> Option<ConnectionInfo> {
        let like = self.written.first().filter(|_| !matches!(host.as_str(), "" | "?"))?;
        let address = match like.addr().clone() {
            ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                ConnectionAddr::TcpTls { host, port, insecure, tls_params }
            }
            _ => ConnectionAddr::Tcp(host, port),
        };
        Some(like.clone().set_addr(address))
    }
}

impl Layout {
    /// `asked` is the host of the node that answers, or empty if that is not known.
    async fn of(connection: &mut impl ConnectionLike, asked: &str) -> RedisResult<Self> {
        let rows: Vec<Vec<Value>> = cmd("CLUSTER").arg("SLOTS").query_async(connection).await?;
        let mut layout = Self::default();
        let mut ids = HashMap::new();
        for row in &rows {
            // After the first and the last slot come the primary, and then its replicas.
            for (position, holder) in row.iter().skip(2).enumerate() {
                let Some([host, port, rest @ ..]) = holder.as_sequence() else { continue };
                let host = match Option::<String>::from_redis_value_ref(host)? {
                    Some(host) if !matches!(host.as_str(), "" | "0.0.0.0" | "::") => host,
                    _ => asked.into(),
                };
                let node = (host, u16::from_redis_value_ref(port)?);
                if position > 0 {
                    layout.replicas.insert(node);
                    continue;
                }
                // One of the two would never be asked for its keys.
                let id = rest.first();
                if !node.0.is_empty() && *ids.entry(node.clone()).or_insert(id) != id {
                    return Err((ErrorKind::Client, "two primaries announce one address").into());
                }
                layout.primaries.insert(node);
            }
        }
        Ok(layout)
    }
}

/// What is in braces alone decides a key's slot.
pub fn landmarks() -> Vec<String> {
    LANDMARKS.map(|tag| format!("landmark:{{{tag}}}")).into()
}
