package keystone

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/base/suggest"
	"github.com/keyway/keyway/internal/format/textfile"
)

// setting is a value in a clouds.yaml: text, named values, or a list.
type setting struct {
	text string
	// quoted text is never a boolean.
	quoted bool
	named  settings
	list   []setting
}

type settings map[string]setting

// option finds a key that may be spelt with dashes.
func (s settings) option(name string) setting {
	if value, found := s[name]; found {
		return value
	}
	return s[strings.ReplaceAll(name, "_", "-")]
}

// with returns s with other laid over it, at every depth.
func (s settings) with(other settings) settings {
	merged := settings{}
	maps.Copy(merged, s)
	for name, value := range other {
		if value.named != nil {
			value.named = merged[name].named.with(value.named)
		}
		merged[name] = value
	}
	return merged
}

// settingOf reads a node as PyYAML does: of a key that is written twice, the last counts.
func settingOf(node *yaml.Node) (value setting) {
	switch {
	case node.Kind == yaml.SequenceNode:
		for _, item := range node.Content {
			value.list = append(value.list, settingOf(item))
		}
	case node.Kind == yaml.MappingNode:
		value.named = settings{}
		own := settings{}
		for i := 0; i+1 < len(node.Content); i += 2 {
			key, item := node.Content[i], settingOf(node.Content[i+1])
			if key.Tag != "!!merge" {
				own[key.Value] = item
				continue
			}
			for _, source := range slices.Backward(append(item.list, item)) {
				maps.Copy(value.named, source.named)
			}
		}
		maps.Copy(value.named, own)
	case node.ShortTag() != "!!null":
		value.text, value.quoted = node.Value, node.Style != 0
	}
	return value
}

// searchPath lists where openstacksdk looks for a file, in order. The name has no extension.
func searchPath(variable, name string) []string {
	home, _ := os.UserHomeDir() // Without one, its folders are looked for in the working folder, in vain.
	site, _, _ := strings.Cut(os.Getenv("XDG_CONFIG_DIRS"), string(os.PathListSeparator))
	paths := append([]string{os.Getenv(variable)}, namesIn(".", name)...)
	for _, folder := range []string{
		cmp.Or(os.Getenv("XDG_CONFIG_HOME"), filepath.Join(home, ".config")), filepath.Join(cmp.Or(os.Getenv("SNAP_REAL_HOME"), home), ".config"),
		cmp.Or(site, "/etc/xdg"), "/etc",
	} {
		paths = append(paths, namesIn(filepath.Join(folder, "openstack"), name)...)
	}
	return paths
}

func namesIn(folder, name string) []string {
	path := filepath.Join(folder, name)
	return []string{path + ".yaml", path + ".yml", path + ".json"}
}

// readFirst reads the first of the files that exists and may be read. Unlike
// openstacksdk, it does not go on past a broken one, to what may be another cloud.
func readFirst(paths []string) (path string, contents settings, err error) {
	for _, path := range paths {
		file, err := os.Open(path)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
			continue
		} else if err == nil {
			_ = file.Close() // Nothing was written.
		}
		documents, err := textfile.Documents(path)
		if err != nil || len(documents) == 0 {
			return path, nil, err
		}
		if contents = settingOf(documents[0]).named; contents == nil || len(documents) > 1 {
			return path, nil, textfile.Position{File: path}.Errorf("expected one document that starts with clouds:")
		}
		return path, contents, nil
	}
	return "", nil, nil
}

// cloudFiles is a clouds.yaml with its secure.yaml laid over it.
type cloudFiles struct {
	path   string
	clouds settings
}

// readCloudFiles reads the file given, or else the one that openstacksdk would find.
func readCloudFiles(given string) (cloudFiles, error) {
	paths, secure := searchPath("OS_CLIENT_CONFIG_FILE", "clouds"), searchPath("OS_CLIENT_SECURE_FILE", "secure")
	if given != "" {
		if _, err := textfile.ReadRaw(given); err != nil {
			return cloudFiles{}, err
		}
		paths, secure = []string{given}, slices.Insert(secure, 1, namesIn(filepath.Dir(given), "secure")...)
	}
	path, contents, err := readFirst(paths)
	securePath, secrets, secureErr := readFirst(append(secure, namesIn(filepath.Dir(path), "secure")...))
	return cloudFiles{cmp.Or(path, securePath), contents.with(secrets)["clouds"].named}, cmp.Or(err, secureErr)
}

func (f cloudFiles) find(name string) (settings, error) {
	cloud, found := f.clouds[name]
	switch {
	case f.path == "":
		return nil, fmt.Errorf("the cloud %q is not found, since there is no clouds.yaml in the working folder, ~/.config/openstack or /etc/openstack; "+
			"set clouds_file or OS_CLIENT_CONFIG_FILE", name)
	case !found:
		return nil, fmt.Errorf("cloud %q not found in %s%s", name, f.path, suggest.Hint(name, slices.Collect(maps.Keys(f.clouds))))
	}
	return cloud.named, nil
}

// withProfile lays a cloud over its profile in clouds-public.yaml, and the values of its first region over both.
func withProfile(cloud settings) (settings, error) {
	if profile := cmp.Or(cloud["profile"].text, cloud["cloud"].text); profile != "" {
		_, public, err := readFirst(searchPath("", "clouds-public"))
		if err != nil {
			return nil, err
		}
		cloud = public["public-clouds"].named[profile].named.with(cloud)
	}
	if regions := cloud["regions"].list; len(regions) > 0 {
		first := regions[0]
		cloud = cloud.with(first.named["values"].named).with(settings{"region_name": {text: cmp.Or(first.text, first.named["name"].text)}})
	}
	return cloud, nil
}

// environmentCloud returns the cloud that the OS_* variables describe, or nil if they only select one.
func environmentCloud() settings {
	cloud, describes := settings{}, false
	for _, variable := range os.Environ() {
		name, value, _ := strings.Cut(variable, "=")
		if name, ok := strings.CutPrefix(name, "OS_"); ok && value != "" && name != "CLOUD" {
			cloud[strings.ToLower(name)] = setting{text: value, quoted: true}
			describes = describes || !slices.Contains([]string{"REGION_NAME", "CLIENT_CONFIG_FILE", "CLIENT_SECURE_FILE", "CLOUD_NAME"}, name) &&
				!strings.HasPrefix(name, "TEST") && !strings.HasPrefix(name, "STD") && !strings.HasPrefix(name, "LOG")
		}
	}
	if !describes {
		return nil
	}
	return cloud
}

// chooseCloud returns the cloud of that name, else OS_CLOUD's, else the variables', else the only one in the file.
func chooseCloud(name, file string) (cloud settings, err error) {
	name = cmp.Or(name, os.Getenv("OS_CLOUD"))
	if cloud = environmentCloud(); cloud != nil && (name == "" || name == cmp.Or(os.Getenv("OS_CLOUD_NAME"), "envvars")) {
		return withProfile(cloud)
	}
	files, err := readCloudFiles(file)
	if err != nil {
		return nil, err
	}
	if name == "" && len(files.clouds) != 1 {
		return nil, errNoKeystone
	} else if name == "" {
		name = slices.Collect(maps.Keys(files.clouds))[0]
	}
	if cloud, err = files.find(name); err == nil {
		cloud, err = withProfile(cloud)
	}
	if err == nil && cloud.auth("auth_url") == "" {
		err = fmt.Errorf("%s: the cloud %q has no auth section with an auth_url; add one, since keyway has no built-in profiles", files.path, name)
	}
	return cloud, err
}
