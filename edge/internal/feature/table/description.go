package table

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"
)

const (
	// descriptionLifetime lets the loads of one burst of writes share a description, which is dear to make.
	descriptionLifetime = 10 * time.Second
	maxDescriptions     = 16
	maxDescriptionSize  = 16 << 20
)

// description has the columns of each table of an API.
type description map[string][]column

func (l *load) descriptionKey() string {
	return l.host + root(l.path) + "\n" + l.Variant + "\n" + l.rule.TableKeyFile
}

// describe returns the table without rows.
func (l *load) describe() (*snapshot, error) {
	d, err := l.descriptions.get(l.descriptionKey(), descriptionLifetime, func() (description, error) {
		resp, err := l.askDescription()
		if err != nil {
			return nil, err
		}
		document, err := l.read(resp, maxDescriptionSize)
		if err != nil {
			return nil, err
		}
		return parseDescription(document)
	})
	if err != nil {
		return nil, err
	}
	if len(d[l.table]) == 0 {
		return nil, refusef("the API's description at %s has no table %q", root(l.path), l.table)
	}
	return (&snapshot{columns: d[l.table]}).emptied(), nil
}

// askDescription uses the rule's own key if it has one, since Supabase shows no description to the public key.
func (l *load) askDescription() (*http.Response, error) {
	key, err := l.rule.TableKey(root(l.path))
	if err != nil {
		return nil, err
	}
	v := l.view
	if key != "" {
		v.identity = v.identity.Clone()
		v.identity.Del("X-Api-Key")
		v.identity.Set("Apikey", string(key))
		v.identity.Set("Authorization", "Bearer "+string(key))
	}
	resp, err := v.ask(l.Tables, http.MethodGet, root(l.path), "Accept", "application/openapi+json")
	if _, refused := errors.AsType[refusal](err); refused && key == "" {
		err = refusef("%v (if the description needs a key of its own, set table_key_file)", err)
	}
	return resp, err
}

// parseDescription reads OpenAPI 2.0 as PostgREST writes it.
func parseDescription(document []byte) (description, error) {
	var api struct {
		Definitions map[string]struct{ Properties json.RawMessage }
	}
	if err := json.Unmarshal(document, &api); err != nil {
		return nil, refusef("the API's description cannot be read: %v", err)
	}
	d := make(description, len(api.Definitions))
	for table, definition := range api.Definitions {
		if len(definition.Properties) == 0 || definition.Properties[0] != '{' {
			continue
		}
		for name, text := range parts(definition.Properties) {
			var property struct {
				Format, Description string
				Enum                []string
			}
			c := column{name: string(plain(name)), quoted: bytes.Clone(name)}
			if json.Unmarshal(text, &property) == nil {
				c.kind, c.key = kinds[property.Format], strings.Contains(property.Description, "<pk/>")
			}
			if strings.HasSuffix(property.Format, "[]") {
				c.kind = kindArray
			} else if len(property.Enum) > 0 {
				c.kind, c.labels = kindEnum, property.Enum
			}
			d[table] = append(d[table], c)
		}
	}
	return d, nil
}
