<?php
define('DB_HOST', 'localhost:$DIR/db.sock');
define('DB_PASSWORD', '');
define('WP_HOME', 'http://$HOST');
define('WP_SITEURL', 'http://$HOST');
define('WP_DEFAULT_THEME', 'twentytwentyone');
define('WPMU_PLUGIN_DIR', '$DIR/plugins');
define('DISABLE_WP_CRON', true);
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('WP_ACCESSIBLE_HOSTS', '127.0.0.1');
