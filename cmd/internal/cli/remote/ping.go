package remote

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/protocol/client"
)

const pingTimeout = 5 * time.Second

func newPing() *cobra.Command {
	var c call
	cmd := &cobra.Command{
		Use:   "ping",
		Short: "Check that a server answers",
		Long: `Ask a server for its version, and exit with status 0 if it answers within 5 seconds.

Without --server, ask the server that the CAIRN_ variables and the config file describe.
That needs no password, and no flag for TLS unless the server wants a client certificate.`,
		Args: command.ArgumentCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			options, err := c.login.Options()
			if err != nil {
				return err
			}
			addresses := splitAddresses(c.serverList())
			if !cmd.Flags().Changed("server") && os.Getenv(config.ServerVariable) == "" {
				address, err := configuredServer(cmd, &options)
				if err != nil {
					return command.Usage(err)
				}
				addresses = []string{address}
			}
			for _, address := range addresses {
				if address == "" {
					return command.Usagef("--server is empty, or has a stray comma")
				}
				if err := ping(cmd.Context(), WithPort(address), options); err != nil {
					return err
				}
				cmd.Println(printable.Line(WithPort(address)), "answers")
			}
			return nil
		},
	}
	c.addFlags(cmd.Flags())
	config.AddFileFlag(cmd.Flags())
	return cmd
}

func ping(ctx context.Context, address string, options client.Options) error {
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	c := client.New(address, options)
	_, err := c.Version(ctx)
	switch {
	case errors.Is(err, client.ErrDenied) && options.User == "":
		err = nil // to be asked for a password is an answer too
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("server %s has not answered within %v", address, pingTimeout)
	}
	return errors.Join(err, c.Close())
}

// configuredServer returns where the server with this process's settings listens,
// and turns on TLS if it needs that.
func configuredServer(cmd *cobra.Command, options *client.Options) (string, error) {
	c, err := config.Load(cmd.Flags(), cmd.Root().Annotations[command.ProgramName])
	if err != nil {
		return "", err
	}
	if c.Socket != "" {
		return filepath.Abs(c.Socket)
	}
	for _, a := range c.Listen {
		port := cmp.Or(a.Port, c.Port)
		if port < 1 {
			continue
		}
		if c.Access.Cert != "" && !cmd.Flags().Changed("tls") && !cmd.Flags().Changed("tls-ca") {
			// The certificate is for the name that others dial. As it is not checked, no password is sent.
			options.TLS = cmp.Or(options.TLS, &tls.Config{MinVersion: tls.VersionTLS12})
			options.TLS.InsecureSkipVerify = true
			options.User, options.Password = "", ""
		}
		loopback := map[string]string{config.AllInterfaces: "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}
		return net.JoinHostPort(cmp.Or(loopback[a.Host], a.Host), strconv.Itoa(port)), nil
	}
	return "", errors.New("the settings name no fixed TCP port and no Unix socket: give --server")
}
