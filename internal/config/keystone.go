package config

import (
	"cmp"
	"errors"
	"net/url"
	"path/filepath"
	"time"

	"github.com/keyway/keyway/internal/format/textfile"
)

// KeystoneLogin says where a Keystone is and how keyway logs in to it: by password, by application credential,
// or by client certificate alone. With neither `url` nor `cloud`, the `OS_*` environment variables say it.
type KeystoneLogin struct {
	Position textfile.Position `json:"-"`
	// Keystone's address, with or without `/v3`.
	URL string `json:"url"`
	// An entry of `clouds.yaml` that holds the address and the credentials, in place of the keys below.
	Cloud string `json:"cloud"`
	// The `clouds.yaml` to read. Default: the one that openstacksdk would find, from `$OS_CLIENT_CONFIG_FILE` to `/etc/openstack`.
	CloudsFile Path `json:"clouds_file"`
	// The user's id.
	UserID string `json:"user_id"`
	// The user's name.
	Username string `json:"username"`
	// The id of the domain that holds `username`. Default: `default`.
	UserDomainID string `json:"user_domain_id"`
	// The name of the domain that holds `username`.
	UserDomainName string `json:"user_domain_name"`
	// The user's password.
	Password Secret `json:"password"`
	// The id of an application credential.
	ApplicationCredentialID string `json:"application_credential_id"`
	// The name of an application credential of the user.
	ApplicationCredentialName string `json:"application_credential_name"`
	// The application credential's secret.
	ApplicationCredentialSecret Secret `json:"application_credential_secret"`
	// The id of the project to log in to.
	ProjectID string `json:"project_id"`
	// The name of the project to log in to.
	ProjectName string `json:"project_name"`
	// The id of the domain that holds `project_name`. Default: `default`.
	ProjectDomainID string `json:"project_domain_id"`
	// The name of the domain that holds `project_name`.
	ProjectDomainName string `json:"project_domain_name"`
	// `all`, to log in to the system scope.
	SystemScope string `json:"system_scope"`
	// Keystone's CA, and a client certificate. With no password or secret, the certificate is the login.
	TLS ClientTLS `json:"tls"`
}

func (k *KeystoneLogin) complete() error {
	credentials := *k
	credentials.Position, credentials.Cloud, credentials.CloudsFile, credentials.TLS = textfile.Position{}, "", "", ClientTLS{}
	address, err := url.Parse(k.URL)
	switch {
	case k.Cloud != "" && credentials != KeystoneLogin{}:
		return k.Position.Errorf("cloud takes the address and credentials from clouds.yaml; remove either it or them")
	case k.URL == "" && credentials != KeystoneLogin{}:
		return k.Position.Errorf("the credentials need Keystone's url beside them")
	case k.URL != "" && (err != nil || address.Host == "" || address.User != nil || address.Scheme != "https" && address.Scheme != "http"):
		return k.Position.Errorf("url must be an address such as https://keystone.example.com:5000/v3, with no user or password in it")
	}
	return nil
}

// Keystone is the Keystone that `keyway keystone sync` copies from. It needs a system reader, or an admin.
type Keystone struct {
	KeystoneLogin
	// The longest wait for one answer. Default: `2m`.
	Timeout Duration `json:"timeout"`
	// The pause between the runs of `--watch`. Default: `1m`.
	Interval Duration `json:"interval"`
	// The address on which `--watch` serves `/metrics`. Default: none.
	MetricsListen Address `json:"metrics_listen"`
	// If more than this share of the users, projects or domains is gone, and more than five, a run disables them instead of deleting them. Default: `20`.
	MaxDeletePercent int `json:"max_delete_percent"`
	// The domains, by name or id, whose users and groups are not listed but fetched by id, as suits a large LDAP tree. Those are the ones that hold a role or were copied before, with the groups' members; one is deleted only when Keystone answers 404. A domain past its LDAP size limit, `list_limit` or 1,000 entries is treated so too.
	UnlistedDomains []string `json:"unlisted_domains"`
	// Copy no identity providers, protocols or mappings, so that they can be kept in keyway instead.
	SkipFederation bool `json:"skip_federation"`
	// A server answers 503 to the callers of a domain that no sync has confirmed for this long. Default: no limit.
	MaxAge Duration `json:"max_age"`
	// Has `--watch` follow Keystone's notifications and revocations between its runs. It asks about a record at once, and again after 1.5 seconds; beyond 50 records at once, or 10 a second, it makes a full run instead. Default: off.
	Notifications *KeystoneNotifications `json:"notifications"`
}

// KeystoneNotifications says where Keystone publishes its oslo.messaging notifications.
type KeystoneNotifications struct {
	Position textfile.Position `json:"-"`
	// RabbitMQ, as `amqp://USER:PASSWORD@HOST:5672/VHOST` or `amqps://…`, or as Keystone's `transport_url`, which may list several servers.
	URL Secret `json:"url"`
	// Keystone's `control_exchange`. Default: `keystone`.
	Exchange string `json:"exchange"`
	// One of Keystone's `[oslo_messaging_notifications] topics`. Default: `notifications`.
	Topic string `json:"topic"`
	// RabbitMQ's CA, and a client certificate. Setting any turns TLS on, as does `amqps://`. TLS parameters in the URL are ignored, and the login is always by password.
	TLS ClientTLS `json:"tls"`
}

func (n *KeystoneNotifications) complete() error {
	n.Exchange, n.Topic = cmp.Or(n.Exchange, "keystone"), cmp.Or(n.Topic, "notifications")
	if !n.URL.IsSet() {
		return n.Position.Errorf("notifications needs RabbitMQ's url, such as amqp://keyway:PASSWORD@rabbit.example.com:5672/")
	}
	return nil
}

// DefaultKeystone returns the settings of a configuration with no keystone section.
func DefaultKeystone() *Keystone {
	k := &Keystone{}
	k.setDefaults()
	return k
}

func (k *Keystone) setDefaults() {
	k.Timeout.setDefault(2 * time.Minute)
	k.Interval.setDefault(time.Minute)
	if k.MaxDeletePercent == 0 {
		k.MaxDeletePercent = 20
	}
}

func (k *Keystone) complete() error {
	k.setDefaults()
	err := errors.Join(k.KeystoneLogin.complete(), k.MetricsListen.complete("metrics_listen", k.Position, filepath.Dir(k.Position.File)))
	if k.Notifications != nil {
		err = errors.Join(err, k.Notifications.complete())
	}
	if k.MaxDeletePercent < 0 || k.MaxDeletePercent > 100 {
		return errors.Join(err, k.Position.Errorf("max_delete_percent must be from 1 to 100"))
	}
	return err
}
