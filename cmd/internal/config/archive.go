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

// At returns the archive at an address, with the keys that it needs.
func (a Archive) At(address string) (_ store.Archive, err error) {
	keys := strings.FieldsFunc(a.recipients, func(r rune) bool { return r == ',' || r == ' ' })
	at := store.Archive{Path: address, Recipients: strings.Join(keys, "\n")}
	if at.Recipients == "" && a.recipients != "" {
		return at, errors.New("--archive-recipient has no key")
	}
	if backup.IsS3(address) {
		at.S3, err = a.s3Options()
	} else if scheme, _, found := strings.Cut(address, "://"); found && !strings.Contains(scheme, "/") {
		err = fmt.Errorf("an archive is a directory or s3://BUCKET/PREFIX, and not %s://", scheme)
	}
	return at, err
}

// Encrypts reports whether a recipient is set.
func (a Archive) Encrypts() bool { return a.recipients != "" }

// s3Options takes all the keys from one place: the settings, or else --s3-credentials,
// or else AWS's variables, or else the file that those name.
func (a Archive) s3Options() (store.S3Options, error) {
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
	o.SessionToken = keys.Key("aws_session_token").Value()
	o.Region = cmp.Or(o.Region, keys.Key("region").Value())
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
