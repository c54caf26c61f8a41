package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"gopkg.in/ini.v1"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

// Archive is the settings for the server's archive, and for reaching any other.
type Archive struct {
	Dest        string
	Every, Keep time.Duration
	Backlog     int64

	recipients  string
	s3          store.S3Options
	credentials string // a file
}

// S3Settings names those that a command needs in order to reach S3.
func S3Settings() []string {
	return []string{"s3-endpoint", "s3-region", "s3-credentials", "s3-access-key", "s3-secret-key"}
}

// The settings that may hold a secret, if only by mistake, take any text, since an error would quote it.
func archiveSettings() []setting {
	return []setting{
		{
			group: "Archive",
			name:  "archive", argument: "DEST",
			help:  "back up continuously to a directory, or to s3://BUCKET/PREFIX",
			parse: into(func(c *Config) *string { return &c.Archive.Dest }, parsePath),
		},
		{
			name: "archive-every", argument: "TIME", standard: "1s",
			help:  "send new writes to the archive this often",
			parse: into(func(c *Config) *time.Duration { return &c.Archive.Every }, durationParser(store.MinArchiveEvery)),
		},
		{
			name: "archive-keep", argument: "TIME", standard: "7d",
			help:  "how far back the archive must reach",
			parse: into(func(c *Config) *time.Duration { return &c.Archive.Keep }, durationParser(store.MinArchiveKeep)),
		},
		{
			name: "archive-backlog", argument: "SIZE",
			help:  "most unsent log to keep; by default 1g, or a quarter of --max-disk if that is less",
			parse: into(func(c *Config) *int64 { return &c.Archive.Backlog }, sizeParser[int64](1, 1<<20, 1<<50)),
		},
		{
			name: "archive-recipient", argument: "KEY,...", kind: kindList,
			help:  "encrypt the archive to these age public keys",
			parse: into(func(c *Config) *string { return &c.Archive.recipients }, parsePath),
		},
		{
			name: "s3-endpoint", argument: "URL",
			help:  "address of the S3-compatible store; by default $AWS_ENDPOINT_URL, or Amazon's",
			parse: into(func(c *Config) *string { return &c.Archive.s3.Endpoint }, parseOptional),
		},
		{
			name: "s3-region", argument: "NAME",
			help:  "its region; by default $AWS_REGION",
			parse: into(func(c *Config) *string { return &c.Archive.s3.Region }, parseOptional),
		},
		{
			name: "s3-credentials", argument: "FILE",
			help:  "read its keys from an AWS credentials file",
			parse: into(func(c *Config) *string { return &c.Archive.credentials }, parseOptional),
		},
		{
			name: "s3-access-key", argument: "ID",
			help:  "its access key; by default $AWS_ACCESS_KEY_ID",
			parse: into(func(c *Config) *string { return &c.Archive.s3.AccessKey }, parseOptional),
		},
		{
			name: "s3-secret-key", argument: "KEY",
			help:  "its secret key, which is safer in a file; by default $AWS_SECRET_ACCESS_KEY",
			parse: into(func(c *Config) *string { return &c.Archive.s3.SecretKey }, parseOptional),
		},
	}
}

// At returns the archive at an address, with the keys that it needs.
func (a Archive) At(address string) (_ store.Archive, err error) {
	at := store.Archive{Path: address, Recipients: strings.Join(strings.FieldsFunc(a.recipients, func(r rune) bool { return r == ',' || r == ' ' }), "\n")}
	if at.Recipients == "" && a.recipients != "" {
		return at, errors.New("--archive-recipient has no key")
	}
	if backup.IsS3(address) {
		at.S3, err = a.reachS3()
	} else if scheme, _, found := strings.Cut(address, "://"); found && !strings.Contains(scheme, "/") {
		err = fmt.Errorf("an archive is a directory or s3://BUCKET/PREFIX, and not %s://", scheme)
	}
	return at, err
}

// Encrypts reports whether a recipient is set.
func (a Archive) Encrypts() bool { return a.recipients != "" }

// reachS3 takes all the keys from one place: the first of the settings, their file, the variables and theirs.
func (a Archive) reachS3() (store.S3Options, error) {
	env := func(name string) string { return strings.TrimSpace(os.Getenv(name)) }
	o := a.s3
	o.Endpoint = cmp.Or(o.Endpoint, env("AWS_ENDPOINT_URL_S3"), env("AWS_ENDPOINT_URL"))
	o.Region = cmp.Or(o.Region, env("AWS_REGION"), env("AWS_DEFAULT_REGION"))
	file := cmp.Or(a.credentials, env("AWS_SHARED_CREDENTIALS_FILE"))
	switch {
	case o.AccessKey != "" || o.SecretKey != "":
	case a.credentials == "" && env("AWS_ACCESS_KEY_ID") != "":
		o.AccessKey, o.SecretKey, o.SessionToken = env("AWS_ACCESS_KEY_ID"), env("AWS_SECRET_ACCESS_KEY"), env("AWS_SESSION_TOKEN")
	case file != "":
		if err := readCredentials(&o, file, cmp.Or(env("AWS_PROFILE"), "default")); err != nil {
			return o, fmt.Errorf("S3 credentials file %q: %w", file, err)
		}
	}
	if o.AccessKey == "" || o.SecretKey == "" {
		return o, errors.New("S3 needs an access key and a secret key: give --s3-credentials, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	return o, nil
}

func readCredentials(o *store.S3Options, path, profile string) error {
	text, err := ReadCommented(path)
	if err != nil {
		return err
	}
	file, err := ini.LoadSources(ini.LoadOptions{Insensitive: true, SpaceBeforeInlineComment: true}, text)
	if err != nil {
		return errors.New("it is not in the form of [profile] and name = value lines") // the library would quote a line
	}
	keys := file.Section(profile)
	o.AccessKey, o.SecretKey = keys.Key("aws_access_key_id").Value(), keys.Key("aws_secret_access_key").Value()
	o.SessionToken, o.Region = keys.Key("aws_session_token").Value(), cmp.Or(o.Region, keys.Key("region").Value())
	if o.AccessKey == "" || o.SecretKey == "" {
		return fmt.Errorf("the profile %q lacks aws_access_key_id or aws_secret_access_key", profile)
	}
	return nil
}

// ParseMoment reads a time in RFC 3339, a local one such as "2026-12-21 14:05", or one such as "10m ago".
func ParseMoment(text string, now time.Time) (time.Time, error) {
	text = strings.ToUpper(strings.TrimSpace(text))
	if before, relative := strings.CutSuffix(text, "AGO"); relative {
		if d, err := ParseDuration(strings.TrimSpace(before)); err == nil {
			return now.Add(-d), nil
		}
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04"} {
		if t, err := time.ParseInLocation(layout, strings.Replace(text, " ", "T", 1), now.Location()); err == nil && t.Unix() > 0 {
			return t, nil
		}
	}
	return time.Time{}, errors.New(`is not a time such as 2026-12-21T14:05:00Z, "2026-12-21 14:05" or "10m ago"`)
}
