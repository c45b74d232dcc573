package notification

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/keyway/keyway/internal/config"
)

const (
	// heartbeat finds a silent connection out within about three times as long.
	heartbeat   = 5 * time.Second
	dialTimeout = 5 * time.Second
	retryPause  = time.Second
)

// ErrNoExchange says that RabbitMQ is there, but that Keystone has published nothing since it started.
var ErrNoExchange = errors.New("there is no exchange")

// Listener is told of a subscription's life, one call at a time. Its methods must be quick.
type Listener interface {
	// Subscribed says that events arrive from now on. Earlier ones were missed.
	Subscribed()
	// Failed says why there is no subscription, at each try.
	Failed(error)
	Received(Event)
}

// Check reports a mistake in the settings. It calls no server.
func Check(settings *config.KeystoneNotifications) error {
	_, _, err := resolve(settings)
	return err
}

func resolve(settings *config.KeystoneNotifications) (servers []amqp.URI, tlsConfig *tls.Config, err error) {
	address, err := settings.URL.Reveal()
	if err == nil {
		servers, err = parseAddress(address, settings.TLS != config.ClientTLS{})
	}
	if err == nil {
		tlsConfig, err = settings.TLS.Load()
	}
	if err != nil {
		return nil, nil, settings.Position.Errorf("keystone.notifications: %w", err)
	}
	return servers, tlsConfig, nil
}

// Listen keeps up a subscription until ctx ends. It tries each server in turn, and reads its secrets afresh each time.
func Listen(ctx context.Context, settings *config.KeystoneNotifications, listener Listener) {
	for attempt := 0; ; attempt++ {
		servers, tlsConfig, err := resolve(settings)
		if err == nil {
			server := servers[attempt%len(servers)]
			err = fmt.Errorf("RabbitMQ at %s:%d: %w", server.Host, server.Port, consume(ctx, server, tlsConfig, settings, listener))
		}
		if ctx.Err() == nil {
			listener.Failed(err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryPause):
		}
	}
}

// consume returns why the subscription ended.
func consume(ctx context.Context, server amqp.URI, tlsConfig *tls.Config, settings *config.KeystoneNotifications, listener Listener) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	connection, err := amqp.DialConfig(server.String(), amqp.Config{
		Vhost: server.Vhost, Heartbeat: heartbeat, TLSClientConfig: tlsConfig, Properties: amqp.Table{"connection_name": "keyway"},
		Dial: func(network, address string) (net.Conn, error) {
			socket, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			// The library's calls take no context, but end with the socket.
			context.AfterFunc(ctx, func() { _ = socket.Close() })
			return socket, socket.SetDeadline(time.Now().Add(dialTimeout)) // The library lifts it after the handshake.
		},
	})
	if err != nil {
		return withFix(err, server.Scheme == "amqps")
	}
	defer func() { _ = connection.CloseDeadline(time.Now().Add(time.Second)) }()
	channel, err := connection.Channel()
	if err != nil {
		return err
	}
	// An exclusive queue takes nothing from other consumers, and goes with the connection, so it cannot fill up.
	queue := "keyway." + rand.Text()
	if _, err := channel.QueueDeclare(queue, false, true, true, false, nil); err != nil {
		return err
	}
	deliveries, err := channel.Consume(queue, "", true, true, false, false, nil)
	if err == nil {
		err = bind(channel, queue, settings)
	}
	if err != nil {
		return err
	}
	listener.Subscribed()
	for rebind := time.Tick(heartbeat); ; {
		select {
		case delivery, open := <-deliveries:
			if !open {
				return errors.New("the connection was lost")
			}
			if event, ok := parse(delivery.Body); ok {
				listener.Received(event)
			}
		case <-rebind: // An exchange that is deleted takes its bindings with it, without a word.
			if err := bind(channel, queue, settings); err != nil {
				return err
			}
		}
	}
}

// A handshake that is broken off reads differently at each try, so these stand as its cause.
var (
	errBrokenOff    = errors.New("the handshake was broken off; if that port has TLS, write amqps:// or set keystone.notifications.tls.ca_file")
	errBrokenOffTLS = errors.New("the handshake was broken off; if RabbitMQ asks for a client certificate, " +
		"set keystone.notifications.tls.cert_file and key_file to one that it trusts")
)

// withFix adds the likely fix to an error of connecting.
func withFix(err error, useTLS bool) error {
	refusal, _ := errors.AsType[*amqp.Error](err)
	failed, _ := errors.AsType[*net.OpError](err)
	switch {
	case errors.As(err, new(x509.UnknownAuthorityError)):
		return fmt.Errorf("%w; set keystone.notifications.tls.ca_file to RabbitMQ's CA", err)
	case errors.As(err, new(x509.HostnameError)):
		return fmt.Errorf("%w; use that name in the url, or set keystone.notifications.tls.server_name", err)
	case errors.As(err, new(tls.RecordHeaderError)):
		return fmt.Errorf("%w; give RabbitMQ's TLS port, which is usually 5671", err)
	case (refusal == nil || refusal.Code != amqp.FrameError && refusal.Code != amqp.ChannelError) && (failed == nil || failed.Op == "dial"):
		return err
	case useTLS:
		return fmt.Errorf("%w (%s)", errBrokenOffTLS, err.Error())
	}
	return fmt.Errorf("%w (%s)", errBrokenOff, err.Error())
}

// bind does not declare the exchange: were that less durable or more than Keystone wants it, Keystone could not publish.
func bind(channel *amqp.Channel, queue string, settings *config.KeystoneNotifications) error {
	err := channel.QueueBind(queue, settings.Topic+".*", settings.Exchange, false, nil)
	if refusal, ok := errors.AsType[*amqp.Error](err); ok && refusal.Code == amqp.NotFound {
		return fmt.Errorf("%w %q; Keystone makes it with its first notification, "+
			"if [oslo_messaging_notifications] has driver = messagingv2", ErrNoExchange, settings.Exchange)
	}
	return err
}
